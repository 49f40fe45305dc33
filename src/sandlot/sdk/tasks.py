"""Tasks: a prompt for a coding agent, and what it does about it."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from datetime import datetime
from typing import Any, Literal, Required, TypedDict, Unpack

from sandlot.sdk.arguments import Duration, Environment, RemotePath
from sandlot.sdk.credentials import catalogued
from sandlot.sdk.shapes import Shape, parse
from sandlot.sdk.twins import M, Part, Stream, twin
from sandlot.sdk.waiting import if_interrupted
from sandlot.sdk.wire import Request, Wire, segment


class McpServer(TypedDict, total=False):
    command: Required[str]
    args: Sequence[str]
    env: Environment


class CheckOptions(TypedDict, total=False):
    command: Required[str]
    timeout_seconds: Duration


class PushOptions(TypedDict, total=False):
    url: Required[str]
    branch: str
    credential: str


class TaskOptions(TypedDict, total=False):
    agent: str | None  # required, unless the task continues another
    continues: str | None
    model: str | None
    system_prompt: str | None
    allowed_tools: Sequence[str] | None  # an empty list allows none
    denied_tools: Sequence[str] | None
    mcp_servers: dict[str, McpServer] | None
    max_tokens: int | None
    permissions: Literal["auto", "ask", "plan"] | None
    env: Environment | None
    credentials: Sequence[str] | None
    cwd: RemotePath | None
    user: str | None
    timeout: Duration | None  # in seconds
    checkpoint: bool | None
    check: CheckOptions | None
    push: PushOptions | None


class Agent(Shape):
    name: str
    program: str
    package: str | None
    key_variables: list[str]
    options: list[str]
    permissions: list[str]


class Tokens(Shape):
    input: int
    output: int
    reasoning: int
    cache_read: int
    cache_write: int
    total: int
    cost_usd: float


class Verdict(Shape):
    ok: bool
    output: str


class TaskInfo(Shape):
    id: str
    sandbox_id: str
    agent: str
    conversation: str  # the id of its first task
    user: str
    cwd: str
    state: str  # running, succeeded, failed or cancelled
    phase: str
    cancelling: bool
    failure: str | None
    error: str | None
    exit_code: int | None
    message: str  # what the agent said after its last tool call
    tokens: Tokens
    files_changed: list[str] | None
    checkpoint: str | None
    check: Verdict | None
    push: Verdict | None
    waiting: dict[str, datetime]  # open permission requests, by id
    events: int
    truncated: bool
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None


class TaskEvent(Shape):
    number: int
    type: str
    at: datetime
    data: dict[str, Any]


class Task(Part[M]):
    """It goes on without its client. `info` is as it was last seen."""

    def __init__(self, wire: Wire[M], tasks: str, info: TaskInfo) -> None:
        super().__init__(wire, f"{tasks}/{segment(info.id)}")
        self.id = info.id
        self.info = info

    def __repr__(self) -> str:
        return f"<Task {self.id} {self.info.state}>"

    def events(self, since: int = 0) -> Stream[M, TaskEvent]:
        """From the number `since` up to `done`. None is missed when a connection breaks."""
        return Stream(self._wire, self._events(since))

    async def _events(self, since: int) -> AsyncGenerator[TaskEvent | None]:
        params = {"since": since, "follow": True}
        async with aclosing(self._wire.follow(f"{self._path}/events", params)) as messages:
            async for message in messages:
                event = parse(TaskEvent, message.data) if message else None
                if event and event.type == "done":
                    self.info = TaskInfo.model_validate(event.data)
                yield event

    async def _wait(self) -> TaskInfo:
        """Returns it however it ended."""
        if self.info.state == "running":
            async for _ in self._events(self.info.events):
                pass
        return await self._renew("GET", "")

    wait = twin(_wait)

    @twin
    async def reload(self) -> TaskInfo:
        return await self._renew("GET", "")

    async def _cancel(self) -> TaskInfo:
        """Returns at once. `wait` sees it end."""
        return await self._renew("POST", "/cancel", repeatable=True)

    cancel = twin(_cancel)

    @twin
    async def allow(self, request: str, *, input: Mapping[str, Any] | None = None) -> TaskInfo:
        """Answer a `permission_request`. `input` replaces the tool's own."""
        return await self._renew("POST", f"/permissions/{segment(request)}/allow", json={"input": input})

    @twin
    async def deny(self, request: str, message: str | None = None) -> TaskInfo:
        return await self._renew("POST", f"/permissions/{segment(request)}/deny", json={"message": message})

    async def _renew(self, method: str, route: str, **request: Unpack[Request]) -> TaskInfo:
        self.info = await self._wire.call(TaskInfo, method, self._path + route, **request)
        return self.info


class Tasks(Part[M]):
    async def _start(self, prompt: str, **options: Unpack[TaskOptions]) -> Task[M]:
        body = catalogued({"prompt": prompt, **options})
        body["timeout_seconds"] = body.pop("timeout", None)
        return Task(self._wire, self._path, await self._wire.call(TaskInfo, "POST", self._path, json=body))

    start = twin(_start)

    @twin
    async def run(self, prompt: str, **options: Unpack[TaskOptions]) -> TaskInfo:
        """Returns it however it ended. If the caller gives up, it is cancelled."""
        task = await self._start(prompt, **options)
        async with if_interrupted(task._cancel):
            return await task._wait()

    @twin
    async def get(self, id: str) -> Task[M]:
        info = await self._wire.call(TaskInfo, "GET", f"{self._path}/{segment(id)}")
        return Task(self._wire, self._path, info)

    @twin
    async def list(self, *, conversation: str | None = None) -> list[Task[M]]:
        """Oldest first."""
        found = await self._wire.call(
            list[TaskInfo], "GET", self._path, params={"conversation": conversation}
        )
        return [Task(self._wire, self._path, info) for info in found]

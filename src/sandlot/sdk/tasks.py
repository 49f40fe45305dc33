"""Tasks: a prompt for a coding agent, and what it does about it."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from datetime import datetime
from typing import Any, Literal, Required, TypedDict, Unpack

from sandlot.sdk.arguments import Duration, Environment, RemotePath
from sandlot.sdk.credentials import with_credential_catalog
from sandlot.sdk.http import RequestOptions, Transport, path_segment
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async
from sandlot.sdk.waiting import on_interrupt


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


class Agent(Schema):
    name: str
    program: str
    package: str | None
    key_variables: list[str]
    options: list[str]
    permissions: list[str]


class Tokens(Schema):
    input: int
    output: int
    reasoning: int
    cache_read: int
    cache_write: int
    total: int
    cost_usd: float


class Verdict(Schema):
    ok: bool
    output: str


class TaskInfo(Schema):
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


class TaskEvent(Schema):
    number: int
    type: str
    at: datetime
    data: dict[str, Any]


class Task(Resource[M]):
    """It goes on without its client. `info` is as it was last seen."""

    def __init__(self, wire: Transport[M], tasks: str, info: TaskInfo) -> None:
        super().__init__(wire, f"{tasks}/{path_segment(info.id)}")
        self.id = info.id
        self.info = info

    def __repr__(self) -> str:
        return f"<Task {self.id} {self.info.state}>"

    def events(self, since: int = 0) -> Stream[M, TaskEvent]:
        """From the number `since` up to `done`. None is missed when a connection breaks."""
        return Stream(self._http, self._events(since))

    async def _events(self, since: int) -> AsyncGenerator[TaskEvent | None]:
        params = {"since": since, "follow": True}
        async with aclosing(self._http.follow(f"{self._path}/events", params)) as messages:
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
        return await self._request_info("GET", "")

    wait = sync_or_async(_wait)

    @sync_or_async
    async def reload(self) -> TaskInfo:
        return await self._request_info("GET", "")

    async def _cancel(self) -> TaskInfo:
        """Returns at once. `wait` sees it end."""
        return await self._request_info("POST", "/cancel", idempotent=True)

    cancel = sync_or_async(_cancel)

    @sync_or_async
    async def allow(self, request: str, *, input: Mapping[str, Any] | None = None) -> TaskInfo:
        """Answer a `permission_request`. `input` replaces the tool's own."""
        return await self._request_info(
            "POST", f"/permissions/{path_segment(request)}/allow", json={"input": input}
        )

    @sync_or_async
    async def deny(self, request: str, message: str | None = None) -> TaskInfo:
        return await self._request_info(
            "POST", f"/permissions/{path_segment(request)}/deny", json={"message": message}
        )

    async def _request_info(self, method: str, route: str, **request: Unpack[RequestOptions]) -> TaskInfo:
        self.info = await self._http.call(TaskInfo, method, self._path + route, **request)
        return self.info


class Tasks(Resource[M]):
    async def _start(self, prompt: str, **options: Unpack[TaskOptions]) -> Task[M]:
        body = with_credential_catalog({"prompt": prompt, **options})
        body["timeout_seconds"] = body.pop("timeout", None)
        return Task(self._http, self._path, await self._http.call(TaskInfo, "POST", self._path, json=body))

    start = sync_or_async(_start)

    @sync_or_async
    async def run(self, prompt: str, **options: Unpack[TaskOptions]) -> TaskInfo:
        """Returns it however it ended. If the caller gives up, it is cancelled."""
        task = await self._start(prompt, **options)
        async with on_interrupt(task._cancel):
            return await task._wait()

    @sync_or_async
    async def get(self, id: str) -> Task[M]:
        info = await self._http.call(TaskInfo, "GET", f"{self._path}/{path_segment(id)}")
        return Task(self._http, self._path, info)

    @sync_or_async
    async def list(self, *, conversation: str | None = None) -> list[Task[M]]:
        """Oldest first."""
        found = await self._http.call(
            list[TaskInfo], "GET", self._path, params={"conversation": conversation}
        )
        return [Task(self._http, self._path, info) for info in found]

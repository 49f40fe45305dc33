"""Tasks: prompts for a coding agent, and their events and results."""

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
    """An MCP server for the agent, run in the sandbox.

    Attributes:
        command: The program.
        args: Its arguments.
        env: Its environment variables.
    """

    command: Required[str]
    args: Sequence[str]
    env: Environment


class CheckOptions(TypedDict, total=False):
    """A command that verifies the agent's work.

    Attributes:
        command: A shell command line, such as `pytest`.
        timeout_seconds: Its time limit. Default: 120.
    """

    command: Required[str]
    timeout_seconds: Duration


class PushOptions(TypedDict, total=False):
    """Where to push the agent's work. Everything in `cwd` is committed first.

    Attributes:
        url: The git remote's URL.
        branch: The branch. Default: `main`.
        credential: The name or id of a credential for the remote.
    """

    url: Required[str]
    branch: str
    credential: str


class TaskOptions(TypedDict, total=False):
    """Options for a task. `Client.agents` shows which ones each agent supports.

    Attributes:
        agent: The agent, such as `claude-code`. Required unless `continues` is given.
        continues: The id of an earlier task whose conversation this task continues.
        model: The model, as the agent names it.
        system_prompt: Text added to the agent's system prompt. For `gemini` it replaces the prompt.
        allowed_tools: The only tools that the agent may use. An empty list allows none.
        denied_tools: Tools that the agent may not use.
        mcp_servers: MCP servers, by name.
        max_tokens: The token limit for one model response.
        permissions: `auto` (the default) never asks, `ask` sends `permission_request` events, and `plan`
            changes nothing.
        env: Environment variables, added to the sandbox's.
        credentials: Names or ids of stored credentials to provide.
        cwd: The working directory. Default: the sandbox's.
        user: The user to act as. Default: the sandbox's user.
        timeout: The agent's time limit, in seconds. Default: one hour.
        checkpoint: Commit everything in `cwd` before the agent starts.
        check: A command to run afterwards.
        push: Commit and push afterwards.
    """

    agent: str | None
    continues: str | None
    model: str | None
    system_prompt: str | None
    allowed_tools: Sequence[str] | None
    denied_tools: Sequence[str] | None
    mcp_servers: dict[str, McpServer] | None
    max_tokens: int | None
    permissions: Literal["auto", "ask", "plan"] | None
    env: Environment | None
    credentials: Sequence[str] | None
    cwd: RemotePath | None
    user: str | None
    timeout: Duration | None
    checkpoint: bool | None
    check: CheckOptions | None
    push: PushOptions | None


class Agent(Schema):
    """A supported coding agent.

    Attributes:
        name: The name to pass as `agent`.
        program: Its executable.
        package: The npm package that installs it, or None.
        key_variables: The environment variables that it reads its API key from.
        options: The task options that it supports.
        permissions: The `permissions` values that it supports.
    """

    name: str
    program: str
    package: str | None
    key_variables: list[str]
    options: list[str]
    permissions: list[str]


class Tokens(Schema):
    """A task's token usage, as the agent reports it.

    Attributes:
        input: Input tokens.
        output: Output tokens.
        reasoning: Reasoning tokens.
        cache_read: Tokens read from the prompt cache.
        cache_write: Tokens written to the prompt cache.
        total: The sum of all token counts.
        cost_usd: The cost, in US dollars.
    """

    input: int
    output: int
    reasoning: int
    cache_read: int
    cache_write: int
    total: int
    cost_usd: float


class Verdict(Schema):
    """The result of a task's check or push.

    Attributes:
        ok: Whether it succeeded.
        output: Its output.
    """

    ok: bool
    output: str


class TaskInfo(Schema):
    """The state and result of a task.

    Attributes:
        id: The task's id.
        sandbox_id: The sandbox's id.
        agent: The agent's name.
        conversation: The id of the first task in its conversation.
        user: The user that the agent runs as.
        cwd: The agent's working directory.
        state: `running`, `succeeded`, `failed` or `cancelled`.
        phase: `starting`, `install`, `checkpoint`, `agent`, `check` or `push`.
        cancelling: Whether it was cancelled and has not ended yet.
        failure: A machine-readable reason such as `agent_timeout`, or None.
        error: A description of the failure, or None.
        exit_code: The agent's exit code, or None.
        message: What the agent said after its last tool call.
        tokens: Its token usage.
        files_changed: Up to 1,000 changed paths under `cwd`. None if the sandbox has no git.
        checkpoint: The checkpoint's commit, or None.
        check: The check's result, or None if it did not run.
        push: The push's result, or None if it did not run.
        waiting: The unanswered permission requests, by id.
        events: The number of events so far.
        truncated: Whether events were dropped because the agent wrote too much.
        created_at: When it was created.
        started_at: When the agent started, or None.
        ended_at: When it ended, or None if it has not.
    """

    id: str
    sandbox_id: str
    agent: str
    conversation: str
    user: str
    cwd: str
    state: str
    phase: str
    cancelling: bool
    failure: str | None
    error: str | None
    exit_code: int | None
    message: str
    tokens: Tokens
    files_changed: list[str] | None
    checkpoint: str | None
    check: Verdict | None
    push: Verdict | None
    waiting: dict[str, datetime]
    events: int
    truncated: bool
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None


class TaskEvent(Schema):
    """One event of a task.

    Attributes:
        number: Its sequence number.
        type: The type, such as `text`, `tool_call`, `permission_request` or `done`.
        at: When it happened.
        data: Details that depend on the type.
    """

    number: int
    type: str
    at: datetime
    data: dict[str, Any]


class Task(Resource[M]):
    """A handle to a coding agent's task. The task keeps running without the client.

    Attributes:
        id: The task's id.
        info: Its last known state.
    """

    def __init__(self, wire: Transport[M], tasks: str, info: TaskInfo) -> None:
        super().__init__(wire, f"{tasks}/{path_segment(info.id)}")
        self.id = info.id
        self.info = info

    def __repr__(self) -> str:
        return f"<Task {self.id} {self.info.state}>"

    def events(self, since: int = 0) -> Stream[M, TaskEvent]:
        """Stream the task's events, up to `done`. No event is missed if the connection breaks.

        Args:
            since: The event number to start at.
        """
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
        """Wait for the task to end and return its state, even if it failed."""
        if self.info.state == "running":
            async for _ in self._events(self.info.events):
                pass
        return await self._request_info("GET", "")

    wait = sync_or_async(_wait)

    @sync_or_async
    async def reload(self) -> TaskInfo:
        """Fetch the task's state and update `info`."""
        return await self._request_info("GET", "")

    async def _cancel(self) -> TaskInfo:
        """Cancel the task and return immediately. Use `wait` to wait for it to end."""
        return await self._request_info("POST", "/cancel", idempotent=True)

    cancel = sync_or_async(_cancel)

    @sync_or_async
    async def allow(self, request: str, *, input: Mapping[str, Any] | None = None) -> TaskInfo:
        """Allow a tool call that the agent asked permission for.

        Args:
            request: The id from the `permission_request` event.
            input: Replacement input for the tool.
        """
        return await self._request_info(
            "POST", f"/permissions/{path_segment(request)}/allow", json={"input": input}
        )

    @sync_or_async
    async def deny(self, request: str, message: str | None = None) -> TaskInfo:
        """Deny a tool call that the agent asked permission for.

        Args:
            request: The id from the `permission_request` event.
            message: The reason, which the agent sees.
        """
        return await self._request_info(
            "POST", f"/permissions/{path_segment(request)}/deny", json={"message": message}
        )

    async def _request_info(self, method: str, route: str, **request: Unpack[RequestOptions]) -> TaskInfo:
        self.info = await self._http.call(TaskInfo, method, self._path + route, **request)
        return self.info


class Tasks(Resource[M]):
    """A sandbox's coding agent tasks. One task runs at a time."""

    async def _start(self, prompt: str, **options: Unpack[TaskOptions]) -> Task[M]:
        """Start a task in the background.

        Args:
            prompt: What the agent should do, up to 512 KiB.
        """
        body = with_credential_catalog({"prompt": prompt, **options})
        body["timeout_seconds"] = body.pop("timeout", None)
        return Task(self._http, self._path, await self._http.call(TaskInfo, "POST", self._path, json=body))

    start = sync_or_async(_start)

    @sync_or_async
    async def run(self, prompt: str, **options: Unpack[TaskOptions]) -> TaskInfo:
        """Run a task and return its final state, even if it failed. Interrupting the caller cancels the task.

        Args:
            prompt: What the agent should do, up to 512 KiB.
        """
        task = await self._start(prompt, **options)
        async with on_interrupt(task._cancel):
            return await task._wait()

    @sync_or_async
    async def get(self, id: str) -> Task[M]:
        """Get a handle to a task.

        Args:
            id: The task's id.
        """
        info = await self._http.call(TaskInfo, "GET", f"{self._path}/{path_segment(id)}")
        return Task(self._http, self._path, info)

    @sync_or_async
    async def list(self, *, conversation: str | None = None) -> list[Task[M]]:
        """List the tasks, oldest first.

        Args:
            conversation: Only the tasks of this conversation.
        """
        found = await self._http.call(
            list[TaskInfo], "GET", self._path, params={"conversation": conversation}
        )
        return [Task(self._http, self._path, info) for info in found]

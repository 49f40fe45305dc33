"""Tasks: each runs a coding agent on one prompt."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Annotated, Any, Self

from fastapi import Header, Request, Response
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep, authenticate
from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.common.streams import SSE_COMMENT, EventStream, cancel_on_disconnect, sse
from sandlot.api.native.formats import (
    SandboxId,
    SandboxRefDep,
    Timestamp,
    extra_responses,
    make_router,
    render_error,
)
from sandlot.core.coding_agents.service import PROVIDERS
from sandlot.model import tasks
from sandlot.model.tasks import Failure, Permissions, Task, TaskEvent, TaskPhase, TaskState, Verdict

router = make_router("tasks")

_TASK = "/sandboxes/{id}/tasks/{task_id}"


class McpServerBody(Schema):
    command: str
    args: list[str] = []
    env: dict[str, str] = {}


class CheckBody(Schema):
    command: str = Field(description="A shell command.")
    timeout_seconds: Number = 120


class PushBody(Schema):
    url: str
    branch: str = "main"
    credential: str = ""


class AgentFields(Schema):
    model: str = ""
    system_prompt: str = ""
    allowed_tools: list[str] | None = Field(None, description="An empty list allows none.")
    denied_tools: list[str] = []
    mcp_servers: dict[str, McpServerBody] = {}
    max_tokens: Integer | None = None

    def options(self, permissions: Permissions = "auto") -> tasks.AgentOptions:
        servers = self.mcp_servers.items()
        return tasks.AgentOptions(
            model=self.model,
            system_prompt=self.system_prompt,
            allowed_tools=None if self.allowed_tools is None else tuple(self.allowed_tools),
            denied_tools=tuple(self.denied_tools),
            mcp_servers={name: tasks.McpServer(it.command, tuple(it.args), it.env) for name, it in servers},
            max_tokens=self.max_tokens,
            permissions=permissions,
        )


class TaskBody(AgentFields):
    prompt: str = Field("", description="Required.")
    agent: str = Field("", description="Required, unless the task continues another.")
    continues: str = Field("", description="The id of an earlier task of the same conversation.")
    permissions: Permissions = "auto"
    env: dict[str, str] = {}
    credential_catalog: list[str] = []
    cwd: str | None = None
    user: str | None = None
    timeout_seconds: Number | None = None
    checkpoint: bool = False
    check: CheckBody | None = None
    push: PushBody | None = None

    def request(self) -> tasks.TaskRequest:
        return tasks.TaskRequest(
            prompt=self.prompt,
            agent=self.agent,
            continues=self.continues,
            options=self.options(self.permissions),
            env=self.env,
            credentials=tuple(self.credential_catalog),
            cwd=self.cwd,
            user=self.user,
            timeout=self.timeout_seconds,
            checkpoint=self.checkpoint,
            check=tasks.Check(self.check.command, self.check.timeout_seconds) if self.check else None,
            push=tasks.Push(self.push.url, self.push.branch, self.push.credential) if self.push else None,
        )


class DenyBody(Schema):
    message: str = Field("", description="Why it is denied, for the agent to read.")


class AllowBody(Schema):
    input: dict[str, Any] | None = Field(
        None, description="Replaces the tool input that the agent requested."
    )


class TokensView(BaseModel, from_attributes=True):
    input: int
    output: int
    reasoning: int
    cache_read: int
    cache_write: int
    total: int
    cost_usd: float = Field(description="The cost reported by the agent, or 0.")


class TaskView(BaseModel, from_attributes=True):
    id: str
    sandbox_id: SandboxId
    agent: str
    conversation: str = Field(description="The id of the conversation's first task.")
    user: str
    cwd: str
    state: TaskState
    phase: TaskPhase
    cancelling: bool
    failure: Failure | None
    error: str | None
    exit_code: int | None
    message: str
    tokens: TokensView
    files_changed: list[str] | None
    checkpoint: str | None
    check: Verdict | None
    push: Verdict | None
    waiting: dict[str, Timestamp] = Field(description="The time of each pending permission request, by id.")
    events: int
    truncated: bool = Field(description="Some of the agent's output was left out of the events.")
    created_at: Timestamp
    started_at: Timestamp | None
    ended_at: Timestamp | None

    @classmethod
    def from_record(cls, task: Task) -> Self:
        return cls.model_validate(task)


class TaskEventView(BaseModel):
    number: int
    type: str
    at: Timestamp
    data: dict[str, Any]

    @classmethod
    def from_record(cls, task: Task, event: TaskEvent) -> Self:
        data = TaskView.from_record(task).model_dump(mode="json") if event.type == "done" else event.data
        return cls(number=event.number, type=event.type, at=event.at, data=data)


class AgentView(BaseModel):
    name: str
    program: str
    package: str | None
    key_variables: Sequence[str]
    options: Sequence[str]
    permissions: Sequence[Permissions]


@router.get("/agents")
async def list_agents() -> list[AgentView]:
    """List the supported coding agents."""
    return [
        AgentView(
            name=name,
            program=it.program,
            package=it.package or None,
            key_variables=it.keys,
            options=it.options,
            permissions=it.permissions,
        )
        for name, it in PROVIDERS.items()
    ]


@router.post("/sandboxes/{id}/tasks", status_code=202, responses=extra_responses(TaskView, 200))
async def start_task(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    body: TaskBody,
    request: Request,
    response: Response,
    wait: bool = False,
) -> TaskView:
    """Start a coding agent task.

    With `wait`, return 200 when it has ended. The task continues if the client disconnects.
    """
    task = await core.agent_tasks.start(caller, ref, body.request())
    if not wait:
        return TaskView.from_record(task)
    response.status_code = 200
    return await get_task(core, caller, task.sandbox_id, task.id, request, wait)


@router.get("/sandboxes/{id}/tasks")
async def list_tasks(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, conversation: str = ""
) -> list[TaskView]:
    """List a sandbox's tasks."""
    return [TaskView.from_record(task) for task in await core.agent_tasks.all(caller, ref, conversation)]


@router.get(_TASK)
async def get_task(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, task_id: str, request: Request, wait: bool = False
) -> TaskView:
    """Get a task. With `wait`, respond when it has ended."""
    if not wait:
        return TaskView.from_record(await core.agent_tasks.get(caller, ref, task_id))
    async with cancel_on_disconnect(request.receive):
        return TaskView.from_record(await core.agent_tasks.wait(caller, ref, task_id))


@router.get(f"{_TASK}/events", response_model=list[TaskEventView])
async def list_task_events(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    task_id: str,
    request: Request,
    since: int = 0,
    follow: bool = False,
    last_event_id: Annotated[int | None, Header()] = None,
) -> list[TaskEventView] | EventStream:
    """List a task's events from number `since`. With `follow`, stream server-sent events until `done`."""
    follow = follow or "text/event-stream" in request.headers.get("accept", "")
    if follow and last_event_id is not None:
        since = last_event_id + 1
    batches = core.agent_tasks.events(caller, ref, task_id, since, follow)

    async def follow_events() -> AsyncGenerator[bytes]:
        async with aclosing(batches):
            async for task, batch in batches:
                await authenticate(core, request)  # end the stream if its key was revoked
                yield (
                    b"".join(sse(it.type, TaskEventView.from_record(task, it), it.number) for it in batch)
                    or SSE_COMMENT
                )

    if follow:
        return EventStream(follow_events(), render_error)
    return [TaskEventView.from_record(task, event) async for task, batch in batches for event in batch]


@router.post(f"{_TASK}/cancel")
async def cancel_task(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, task_id: str) -> TaskView:
    """Cancel a task with SIGTERM, then SIGKILL if needed. Returns immediately, and is safe to repeat."""
    return TaskView.from_record(await core.agent_tasks.cancel(caller, ref, task_id))


@router.post(f"{_TASK}/permissions/{{request_id}}/allow")
async def allow_tool(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, task_id: str, request_id: str, body: AllowBody
) -> TaskView:
    """Approve an agent's request to use a tool."""
    return TaskView.from_record(
        await core.agent_tasks.answer_permission(caller, ref, task_id, request_id, True, input=body.input)
    )


@router.post(f"{_TASK}/permissions/{{request_id}}/deny")
async def deny_tool(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, task_id: str, request_id: str, body: DenyBody
) -> TaskView:
    """Deny an agent's request to use a tool."""
    return TaskView.from_record(
        await core.agent_tasks.answer_permission(caller, ref, task_id, request_id, False, body.message)
    )

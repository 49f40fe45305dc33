"""Session routes. A CIAB session is a chat with an agent."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal
from uuid import UUID, uuid5

from fastapi import Depends, Request, Response

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import cancel_on_disconnect
from sandlot.api.vendors.ciab import events
from sandlot.api.vendors.ciab.formats import Json, SandboxRefDep, format_time, make_router
from sandlot.api.vendors.ciab.views import Notes
from sandlot.core.coding_agents.service import PROVIDERS
from sandlot.core.service import Core
from sandlot.model.chats import Approvals, Chat, Mode, Turn, parse_id
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox
from sandlot.model.tasks import AgentOptions, Task, TaskEvent, no_pending_permission

router = make_router()

_MODES: dict[str, Mode] = {
    "auto_approve": "auto",
    "approve_edits": "edits",
    "approve_all": "all",
    "plan_only": "plan",
    "unrestricted": "auto",
}


async def _id(sid: str) -> UUID:
    return parse_id(sid)


SessionIdDep = Annotated[UUID, Depends(_id)]


class SessionBody(Schema):
    metadata: dict[str, Any] = {}


class MessageBody(Schema):
    message: str | None = None
    role: Literal["user"] = "user"
    content: Any = None

    def prompt(self) -> str:
        match self.message, self.content:
            case (str(text), None) | (None, str(text)):
                return text
            case None, list(parts):
                return "\n".join(map(_part_text, parts))
        raise Invalid("give either message, a string, or content, a list of parts.")


def _part_text(part: object) -> str:
    match part:
        case {"type": "text", "text": str(text)}:
            return text
    raise Invalid("content takes only parts of the type text. Upload an image as a file, and name its path.")


class PermissionsBody(Schema):
    mode: Literal["auto_approve", "approve_edits", "approve_all", "plan_only", "unrestricted"]
    always_allow: list[str] = []
    always_require_approval: list[str] = []

    def approvals(self) -> Approvals:
        if self.mode == "unrestricted":  # this mode overrides both lists
            return Approvals()
        return Approvals(_MODES[self.mode], tuple(self.always_allow), tuple(self.always_require_approval))


class ApprovalBody(Schema):
    approved: bool


class AnswerBody(Schema):
    answer: str


def _view(core: Core, chat: Chat, sandbox: Sandbox) -> Json:
    task = core.chats.active_task(chat, sandbox)
    busy = task or core.chats.queued_messages(chat)
    return {
        "id": chat.id,
        "sandbox_id": chat.sandbox_id,
        "state": "waiting_for_input" if task and task.waiting else "processing" if busy else "active",
        "metadata": chat.metadata,
        "created_at": format_time(chat.created_at),
        "updated_at": format_time(chat.updated_at),
    }


async def _events(core: Core, caller: Caller, task: Task) -> list[TaskEvent]:
    batches = core.agent_tasks.events(caller, task.sandbox_id, task.id, 0, follow=False)
    return [event async for _, batch in batches for event in batch]


def _messages(session: UUID, turn: Turn, task: Task, task_events: Sequence[TaskEvent]) -> list[Json]:
    """Return the user's message and, once the turn has ended, the assistant's reply."""

    def message(id: UUID, role: str, content: list[Json], at: float) -> Json:
        return {
            "id": id,
            "session_id": session,
            "role": role,
            "content": content,
            "timestamp": format_time(at),
        }

    asked = message(turn.message_id, "user", [{"type": "text", **task_events[0].data}], task.created_at)
    if task.ended_at is None:
        return [asked]
    parts: list[Json] = []
    for event in task_events:
        if event.type == "text" and parts and parts[-1]["type"] == "text":
            parts[-1]["text"] += event.data["text"]
        elif event.type in ("text", "tool_call"):
            parts.append({"type": "text" if event.type == "text" else "tool_use", **event.data})
        elif event.type == "tool_result":
            parts.append({"type": "tool_result", **events.tool_result(event.data)})
    if last := task.error or (task.message if not parts or parts[-1]["type"] != "text" else ""):
        parts.append({"type": "text", "text": last})
    return [asked, message(uuid5(turn.message_id, "answer"), "assistant", parts, task.ended_at)]


async def _active_task(core: Core, caller: Caller, id: UUID) -> Task:
    if task := core.chats.active_task(*await core.chats.get(caller, id)):
        return task
    raise no_pending_permission()


@router.post("/sandboxes/{id}/sessions")
async def create_session(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: SessionBody) -> Json:
    sandbox = await core.sandboxes.get(caller, ref, Scope.EXEC)
    notes = Notes.from_record(core, sandbox)
    options = core.chats.decrypt_options(notes.options) if notes.options else AgentOptions()
    chat = await core.chats.create(caller, sandbox.id, notes.agent, options, body.metadata)
    return _view(core, chat, sandbox)


@router.get("/sandboxes/{id}/sessions")
async def list_sessions(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[Json]:
    found, sandbox = await core.chats.all(caller, ref)
    return [_view(core, chat, sandbox) for chat in found]


@router.get("/sessions/{sid}")
async def get_session(core: CoreDep, caller: CallerDep, session: SessionIdDep) -> Json:
    chat, sandbox = await core.chats.get(caller, session)
    view, messages = _view(core, chat, sandbox), []
    for turn, task in await core.chats.history(caller, chat):
        messages += _messages(session, turn, task, await _events(core, caller, task))
    return view | {"messages": messages}


@router.post("/sessions/{sid}/messages")
async def send_message(
    core: CoreDep, caller: CallerDep, session: SessionIdDep, body: MessageBody, request: Request
) -> Json:
    chat, _ = await core.chats.get(caller, session)
    async with cancel_on_disconnect(request.receive):
        turn = await core.chats.send(caller, session, body.prompt())
        task = await core.agent_tasks.wait(caller, chat.sandbox_id, turn.task_id)
    return _messages(session, turn, task, await _events(core, caller, task))[-1]


@router.get("/sessions/{sid}/stream")
async def stream_session(
    core: CoreDep, caller: CallerDep, session: SessionIdDep, request: Request, last_event_id: str = ""
) -> Response:
    _, sandbox = await core.chats.get(caller, session)
    return events.stream(core, caller, request, sandbox, last_event_id, session)


@router.post("/sessions/{sid}/interrupt")
async def interrupt(core: CoreDep, caller: CallerDep, session: SessionIdDep) -> Json:
    await core.chats.interrupt(caller, session)
    return {"status": "interrupted"}


@router.get("/sessions/{sid}/queue")
async def read_queue(core: CoreDep, caller: CallerDep, session: SessionIdDep) -> Json:
    chat, sandbox = await core.chats.get(caller, session)
    messages = [
        {
            "id": each.id,
            "session_id": session,
            "role": "user",
            "content": [{"type": "text", "text": each.prompt}],
            "prompt_text": each.prompt,
            "queued_at": format_time(each.queued_at),
        }
        for each in core.chats.queued_messages(chat)
    ]
    processing = core.chats.active_task(chat, sandbox) is not None
    return {"messages": messages, "processing": processing, "queue_length": len(messages)}


@router.delete("/sessions/{sid}/queue/{message}")
async def withdraw(core: CoreDep, caller: CallerDep, session: SessionIdDep, message: str) -> Json:
    found = await core.chats.withdraw(caller, session, parse_id(message))
    left = (await read_queue(core, caller, session))["queue_length"]
    return {"status": "cancelled" if found else "not_found", "queue_length": left}


@router.post("/sessions/{sid}/permissions")
async def set_permissions(
    core: CoreDep, caller: CallerDep, session: SessionIdDep, body: PermissionsBody
) -> Json:
    await core.chats.set_approvals(caller, session, body.approvals())
    return {"status": "ok", "mode": body.mode}


@router.post("/sessions/{sid}/permissions/{rid}/respond")
async def judge(
    core: CoreDep, caller: CallerDep, session: SessionIdDep, rid: str, body: ApprovalBody
) -> Json:
    task = await _active_task(core, caller, session)
    await core.agent_tasks.answer_permission(caller, task.sandbox_id, task.id, rid, body.approved)
    return {"status": "ok", "approved": body.approved}


@router.post("/sessions/{sid}/user-input/{rid}/respond")
async def answer(core: CoreDep, caller: CallerDep, session: SessionIdDep, rid: str, body: AnswerBody) -> Json:
    task = await _active_task(core, caller, session)
    for event in await _events(core, caller, task):
        match event.type, event.data:
            case "permission_request", {"id": id, "input": {"questions": list(questions)} as input} if (
                id == rid
            ):
                answers = {str(it.get("question")): body.answer for it in questions if isinstance(it, dict)}
                answered = input | {"answers": answers}
                await core.agent_tasks.answer_permission(
                    caller, task.sandbox_id, task.id, rid, True, input=answered
                )
                return {"status": "ok"}
    raise no_pending_permission()


@router.get("/agents")
async def list_agents() -> list[str]:
    return list(PROVIDERS)


@router.get("/agents/status")
async def describe_agents() -> list[Json]:
    """Describe the agents. The host has none: a sandbox installs its agent on the first message."""
    return [
        {
            "name": name,
            "installed": False,
            "binary": provider.program,
            "binary_path": None,
            "version": provider.package.rpartition("@")[2] or None,
            "install_command": f"npm install -g {provider.package}"
            if provider.package
            else provider.install_script,
            "required_env_vars": provider.keys[:1],
        }
        for name, provider in PROVIDERS.items()
    ]

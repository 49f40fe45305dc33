"""Chats: queues of messages for a coding agent. Each message becomes a task."""

from typing import Any
from uuid import UUID

from fastapi import Request
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import cancel_on_disconnect
from sandlot.api.native.formats import SandboxId, SandboxRefDep, Timestamp, make_router
from sandlot.api.native.tasks import AgentFields, TaskView
from sandlot.core.service import Core
from sandlot.model.chats import Approvals, Chat, Mode, parse_id
from sandlot.model.errors import NotFound

router = make_router("chats")


class ChatBody(AgentFields):
    agent: str = Field("", description="Required.")
    metadata: dict[str, Any] = {}


class ApprovalsBody(Schema):
    mode: Mode = "auto"
    always_allow: list[str] = []
    always_ask: list[str] = []


class MessageBody(Schema):
    prompt: str = Field("", description="Required.")


class ChatView(BaseModel):
    id: UUID
    sandbox_id: SandboxId
    agent: str
    metadata: dict[str, Any]
    approvals: Approvals
    tasks: list[str] = Field(description="The task id of each turn, oldest first.")
    queue: list[UUID] = Field(description="The ids of the queued messages.")
    created_at: Timestamp


def _view(core: Core, chat: Chat) -> ChatView:
    same = {name: getattr(chat, name) for name in ChatView.model_fields if hasattr(chat, name)}
    queue = [message.id for message in core.chats.queued_messages(chat)]
    return ChatView(tasks=[turn.task_id for turn in chat.turns], queue=queue, **same)


@router.post("/sandboxes/{id}/chats", status_code=201)
async def create_chat(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ChatBody) -> ChatView:
    """Create a chat with a coding agent in a sandbox."""
    return _view(core, await core.chats.create(caller, ref, body.agent, body.options(), body.metadata))


@router.get("/sandboxes/{id}/chats")
async def list_chats(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[ChatView]:
    """List a sandbox's chats."""
    found, _ = await core.chats.all(caller, ref)
    return [_view(core, chat) for chat in found]


@router.get("/chats/{chat_id}")
async def get_chat(core: CoreDep, caller: CallerDep, chat_id: str) -> ChatView:
    """Get a chat."""
    chat, _ = await core.chats.get(caller, parse_id(chat_id))
    return _view(core, chat)


@router.delete("/chats/{chat_id}", status_code=204)
async def delete_chat(core: CoreDep, caller: CallerDep, chat_id: str) -> None:
    """Delete a chat."""
    await core.chats.delete(caller, parse_id(chat_id))


@router.put("/chats/{chat_id}/approvals")
async def set_approvals(core: CoreDep, caller: CallerDep, chat_id: str, body: ApprovalsBody) -> ChatView:
    """Set a chat's tool approval rules. They apply from the next turn."""
    approvals = Approvals(body.mode, tuple(body.always_allow), tuple(body.always_ask))
    return _view(core, await core.chats.set_approvals(caller, parse_id(chat_id), approvals))


@router.post("/chats/{chat_id}/messages", status_code=202)
async def send_message(
    core: CoreDep, caller: CallerDep, chat_id: str, body: MessageBody, request: Request
) -> TaskView:
    """Queue a message, and return its task when that starts.

    The message stays queued if the client disconnects.
    """
    chat, _ = await core.chats.get(caller, parse_id(chat_id))
    async with cancel_on_disconnect(request.receive):
        turn = await core.chats.send(caller, chat.id, body.prompt)
    return TaskView.from_record(await core.agent_tasks.get(caller, chat.sandbox_id, turn.task_id))


@router.delete("/chats/{chat_id}/messages/{message_id}", status_code=204)
async def withdraw_message(core: CoreDep, caller: CallerDep, chat_id: str, message_id: str) -> None:
    """Remove a queued message."""
    if not await core.chats.withdraw(caller, parse_id(chat_id), parse_id(message_id)):
        message = f"no queued message {message_id[:128]!r}. Its task may have started."
        raise NotFound(message, code="message_not_found")

"""Chats with coding agents.

Messages are queued, and each becomes a task that continues the previous one. The queue is in the leader's
memory, so a message is acknowledged only after it becomes a task.
"""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar
from uuid import UUID

from pydantic import TypeAdapter

from sandlot.core import encryption
from sandlot.core.background_tasks import Locks
from sandlot.core.coding_agents import requests
from sandlot.core.coding_agents.service import AgentTasks
from sandlot.core.context import Context
from sandlot.core.records import SandboxRecords
from sandlot.model import ids, validation
from sandlot.model.chats import READ_ONLY_TOOLS, Approvals, Chat, Message, Turn
from sandlot.model.errors import Conflict, Invalid, NotFound, QuotaExceeded, SandlotError, SetupError
from sandlot.model.events import Event
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State
from sandlot.model.tasks import AgentOptions, Task, TaskRequest

T = TypeVar("T")

MAX_CHATS = 200  # of one sandbox
MAX_QUEUED = 32  # messages of one sandbox

_MAX_METADATA = 16 << 10
_SWEEP_INTERVAL = 300  # seconds
_OPTIONS = TypeAdapter(AgentOptions)


@dataclass(frozen=True, slots=True, eq=False)
class _QueuedMessage:
    chat: Chat
    message: Message
    outcome: asyncio.Future[Turn | SandlotError]


class Chats:
    def __init__(self, context: Context, records: SandboxRecords, tasks: AgentTasks) -> None:
        self._context = context
        self._records = records
        self._tasks = tasks
        self._stored = context.store.collection("chats", Chat)
        self._sandbox_ids: dict[UUID, UUID] = {}  # each chat's sandbox
        self._queue: list[_QueuedMessage] = []
        self._locks = Locks()

    async def open(self) -> None:
        for chat in (await self._stored.read_consistent()).values():
            self._sandbox_ids[chat.id] = chat.sandbox_id
        self._context.sweeper.register(self._sweep, _SWEEP_INTERVAL)

    async def resume(self) -> None:
        """Resume automatic approvals for running turns, after this server becomes the leader."""
        for chat in (await self._stored.all()).values():
            with suppress(SetupError):  # an unreadable record is reported when a caller requests it
                if (sandbox := await self._sandbox(chat)) and self.active_task(chat, sandbox):
                    self._context.tasks.spawn(
                        self._auto_approve(chat, chat.turns[-1]), cancel_on_shutdown=True
                    )

    async def create(
        self, caller: Caller, ref: SandboxRef, agent: str, options: AgentOptions, metadata: dict[str, Any]
    ) -> Chat:
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        self.check_options(agent, options)
        if len(json.dumps(metadata)) > _MAX_METADATA:
            raise Invalid("metadata must be under 16 KiB.", field="metadata")
        now, sealed = self._context.now(), self.encrypt_options(options)
        chat = Chat(ids.new_id(), sandbox.id, sandbox.owner, agent, now, now, sealed, metadata)
        if list(self._sandbox_ids.values()).count(sandbox.id) >= MAX_CHATS:
            raise QuotaExceeded(f"a sandbox may have {MAX_CHATS} chats. Delete one.", limit=MAX_CHATS)
        self._sandbox_ids[chat.id] = sandbox.id
        await self._stored.put(_key(sandbox.id, chat.id), chat, [self._event(caller, chat, "created")])
        return chat

    async def all(self, caller: Caller, ref: SandboxRef) -> tuple[list[Chat], Sandbox]:
        """Oldest first."""
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        found = await self._stored.all(f"{sandbox.id.hex}/")
        return [chat for chat in found.values() if _belongs_to(chat, sandbox)], sandbox

    async def get(self, caller: Caller, id: UUID) -> tuple[Chat, Sandbox]:
        validation.require_scope(caller, Scope.EXEC)
        self._context.coordinator.require_leader()
        if (sandbox_id := self._sandbox_ids.get(id)) and (
            chat := await self._stored.get(_key(sandbox_id, id))
        ):
            with suppress(NotFound):
                if _belongs_to(chat, sandbox := await self._records.get(caller, sandbox_id, Scope.EXEC)):
                    return chat, sandbox
        raise not_found(id)

    async def delete(self, caller: Caller, id: UUID) -> None:
        """Delete a chat. Its tasks are kept."""

        async def work(chat: Chat, sandbox: Sandbox) -> None:
            if self.active_task(chat, sandbox) or self.queued_messages(chat):
                raise Conflict("the chat is busy. Interrupt it first.", code="chat_busy")
            await self._stored.delete(_key(sandbox.id, id), [self._event(caller, chat, "deleted")])
            self._sandbox_ids.pop(id, None)

        await self._change(caller, id, work)

    def active_task(self, chat: Chat, sandbox: Sandbox) -> Task | None:
        task = self._tasks.active_task(sandbox)
        return task if task and chat.turns and task.id == chat.turns[-1].task_id else None

    def queued_messages(self, chat: Chat) -> list[Message]:
        return [each.message for each in self._queue if each.chat.id == chat.id]

    async def history(self, caller: Caller, chat: Chat) -> list[tuple[Turn, Task]]:
        """Return the turns whose tasks are still stored."""
        tasks = {task.id: task for task in await self._tasks.all(caller, chat.sandbox_id)}
        return [(turn, tasks[turn.task_id]) for turn in chat.turns if turn.task_id in tasks]

    async def set_approvals(self, caller: Caller, id: UUID, approvals: Approvals) -> Chat:
        """Set the approvals, which apply from the next turn."""

        async def work(chat: Chat, _: Sandbox) -> Chat:
            chat = replace(chat, approvals=approvals, updated_at=self._context.now())
            _check_approvals(approvals, options := self._options(chat))
            self.check_options(chat.agent, options)
            await self._stored.put(_key(chat.sandbox_id, id), chat, [self._event(caller, chat, "updated")])
            return chat

        return await self._change(caller, id, work)

    async def send(self, caller: Caller, id: UUID, prompt: str) -> Turn:
        """Queue a message, and return when its task has started.

        It stays queued if the caller disconnects.
        """
        chat, sandbox = await self.get(caller, id)
        requests.check_task_request(TaskRequest(prompt, chat.agent))
        if sum(each.chat.sandbox_id == sandbox.id for each in self._queue) >= MAX_QUEUED:
            message = f"{MAX_QUEUED} messages wait for this sandbox's agent. Wait, or withdraw one."
            raise QuotaExceeded(message, limit=MAX_QUEUED)
        outcome = asyncio.get_running_loop().create_future()
        self._queue.append(
            entry := _QueuedMessage(chat, Message(ids.new_id(), prompt, self._context.now()), outcome)
        )
        self._context.tasks.spawn(self._wait_in_queue(caller, entry, sandbox), cancel_on_shutdown=True)
        if isinstance(turn := await asyncio.shield(entry.outcome), SandlotError):
            raise turn
        return turn

    async def withdraw(self, caller: Caller, id: UUID, message_id: UUID) -> bool:
        """Remove a queued message. Return False if it is not in the queue."""

        async def work(chat: Chat, _: Sandbox) -> bool:
            entry = next((it for it in self._queue if (it.chat.id, it.message.id) == (id, message_id)), None)
            if entry:
                self._dequeue(entry, Conflict("the message was withdrawn before its turn.", code="withdrawn"))
                await self._context.store.append([self._event(caller, chat, "withdrawn")])
            return entry is not None

        return await self._change(caller, id, work)

    async def interrupt(self, caller: Caller, id: UUID) -> None:
        """Cancel the running turn, if any, and wait for it to end. The next queued message then starts."""

        async def work(chat: Chat, sandbox: Sandbox) -> Task | None:
            task = self.active_task(chat, sandbox)
            return task and await self._tasks.cancel(caller, sandbox.id, task.id)

        if task := await self._change(caller, id, work):
            await self._tasks.wait(caller, task.sandbox_id, task.id)

    def encrypt_options(self, options: AgentOptions) -> str:
        return encryption.encrypt(self._context.settings, _OPTIONS.dump_json(options).decode())

    def decrypt_options(self, sealed: str) -> AgentOptions:
        return _OPTIONS.validate_json(encryption.decrypt(self._context.settings, sealed))

    def check_options(self, agent: str, options: AgentOptions) -> None:
        requests.check_task_request(TaskRequest("Hello.", agent, options=options))

    async def _wait_in_queue(self, caller: Caller, entry: _QueuedMessage, sandbox: Sandbox) -> None:
        async def begin(chat: Chat, sandbox: Sandbox) -> None:
            if not entry.outcome.done():
                self._dequeue(entry, await self._start_turn(caller, chat, entry))

        async def take_turn() -> None:
            async with self._locks.hold(sandbox.id):
                await queued_event
                while not entry.outcome.done():
                    if task := self._tasks.active_task(sandbox):
                        with suppress(NotFound):  # another caller's task may not be stored yet
                            await self._tasks.wait(caller, sandbox.id, task.id)
                    try:
                        await self._change(caller, entry.chat.id, begin)
                    except Conflict as error:
                        if error.code != "task_in_progress":
                            raise

        # Not awaited here, because the lock must be requested in the order that the messages arrived.
        queued_event = asyncio.ensure_future(
            self._context.store.append([self._event(caller, entry.chat, "queued")])
        )
        try:
            await take_turn()
        except SandlotError as error:
            self._dequeue(entry, error)
            await self._context.store.append([self._event(caller, entry.chat, "failed", error=error.message)])
        finally:
            self._dequeue(entry, SandlotError("the message did not reach the agent. Send it again."))

    async def _start_turn(self, caller: Caller, chat: Chat, entry: _QueuedMessage) -> Turn:
        past = await self.history(caller, chat)
        request = TaskRequest(
            entry.message.prompt, chat.agent, past[-1][1].id if past else "", self._options(chat)
        )
        task = await self._tasks.start(caller, chat.sandbox_id, request)
        turn = Turn(entry.message.id, task.id, chat.approvals)
        chat = replace(chat, turns=(*(kept for kept, _ in past), turn), updated_at=task.created_at)
        event = self._event(caller, chat, "turn", task_id=task.id)
        # The message stays in the queue until its turn is saved.
        event.data["queue"].remove(str(turn.message_id))
        await self._stored.put(_key(chat.sandbox_id, chat.id), chat, [event])
        self._context.tasks.spawn(self._auto_approve(chat, turn), cancel_on_shutdown=True)
        return turn

    async def _auto_approve(self, chat: Chat, turn: Turn) -> None:
        """Approve the tool calls that do not need a person's approval."""
        if turn.approvals.permissions != "ask":
            return
        task_ref = Caller(chat.owner), chat.sandbox_id, turn.task_id
        with suppress(NotFound):
            async with aclosing(self._tasks.events(*task_ref, 0, follow=True)) as batches:
                async for _, batch in batches:
                    for request in (event.data for event in batch if event.type == "permission_request"):
                        if not turn.approvals.needed_for(request["name"]):
                            with suppress(Conflict):
                                await self._tasks.answer_permission(*task_ref, request["id"], allow=True)

    def _dequeue(self, entry: _QueuedMessage, outcome: Turn | SandlotError) -> None:
        if entry in self._queue:
            self._queue.remove(entry)
        if not entry.outcome.done():
            entry.outcome.set_result(outcome)

    async def _change(self, caller: Caller, id: UUID, work: Callable[[Chat, Sandbox], Awaitable[T]]) -> T:
        async def run_locked() -> T:
            async with self._locks.hold(("chat", id)):
                return await work(*await self.get(caller, id))

        await self.get(caller, id)
        return await self._context.tasks.shield(run_locked())

    def _options(self, chat: Chat) -> AgentOptions:
        return replace(self.decrypt_options(chat.sealed), permissions=chat.approvals.permissions)

    def _event(self, caller: Caller, chat: Chat, action: str, **event_data: str) -> Event:
        data = {
            "chat_id": str(chat.id),
            "queue": [str(it.id) for it in self.queued_messages(chat)],
            **event_data,
        }
        return Event(
            f"chat.{action}", self._context.now(), chat.owner, caller.name, chat.sandbox_id, data=data
        )

    async def _sandbox(self, chat: Chat) -> Sandbox | None:
        sandbox = await self._context.store.get(chat.sandbox_id)
        return (
            sandbox
            if sandbox and sandbox.state is not State.DETACHED and _belongs_to(chat, sandbox)
            else None
        )

    async def _sweep(self) -> None:
        """Delete the chats of deleted sandboxes."""
        for id, sandbox_id in list(self._sandbox_ids.items()):
            with suppress(SetupError):
                chat = await self._stored.get(_key(sandbox_id, id))
                if chat and await self._context.sweeper.is_gone(sandbox_id, partial(_belongs_to, chat)):
                    await self._stored.delete(_key(sandbox_id, id))
                    self._sandbox_ids.pop(id, None)
            await asyncio.sleep(0)


def not_found(id: UUID) -> NotFound:
    return NotFound(
        f"there is no such chat: {str(id)!r}. Its sandbox may have been deleted.", code="chat_not_found"
    )


def _check_approvals(approvals: Approvals, options: AgentOptions) -> None:
    tools = *approvals.always_allow, *approvals.always_ask
    if len(tools) > 128 or any(not 0 < len(tool) <= 256 or set(tool) & set("(*") for tool in tools):
        raise Invalid("approvals name up to 128 tools, each by its whole name and with no pattern.")
    if unasked := set(approvals.always_ask) & set(READ_ONLY_TOOLS):
        raise Invalid(f"the agent never asks before it uses {min(unasked)}. Put that in denied_tools.")
    if approvals.mode == "plan" and approvals.always_ask:
        raise Invalid("an agent that only plans asks for nothing. Name no tool that needs approval.")
    if options.permissions == "ask" and options.allowed_tools:
        raise Invalid(
            "the tools in allowed_tools would run without approval. With approvals, use denied_tools."
        )


def _key(sandbox_id: UUID, id: UUID) -> str:
    return f"{sandbox_id.hex}/{id.hex}"


def _belongs_to(chat: Chat, sandbox: Sandbox) -> bool:
    return chat.owner == sandbox.owner and chat.created_at >= sandbox.created_at

"""Merges a sandbox's event log with the events from the agents in its chats."""

import asyncio
import heapq
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from uuid import UUID

from sandlot.core.service import Core
from sandlot.model.chats import Approvals
from sandlot.model.errors import NotFound
from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox
from sandlot.model.tasks import Task, TaskEvent


@dataclass(frozen=True, slots=True)
class AgentEntry:
    turn: Event  # the `chat.turn` event that started the task
    approvals: Approvals
    task: Task
    event: TaskEvent


Entry = Event | AgentEntry


class EventFeed:
    """A sandbox's merged events. `types` selects log events, and `chat` limits them to one chat."""

    def __init__(
        self, core: Core, caller: Caller, sandbox: Sandbox, types: tuple[str, ...], chat: UUID | None = None
    ) -> None:
        self._core = core
        self._caller = caller
        self._sandbox = sandbox
        self._chat = chat
        # Reading chats requires the scope to run commands.
        chats = ("chat.*",) if Scope.EXEC in caller.scopes else ()
        self._query = EventQuery(sandbox_id=sandbox.id, types=types + chats)
        self._turns: asyncio.Queue[tuple[Event, int]] = asyncio.Queue()
        self._batches: asyncio.Queue[list[Entry] | Exception] = asyncio.Queue(1)

    async def follow(self, replay: int, timeout: float) -> AsyncGenerator[list[Entry]]:
        """Yield the last `replay` events of each source, then new events.

        Yields an empty batch after `timeout` seconds without an event.
        """
        self._core.server.require_leader()
        newest = await self._core.events.latest_id()
        yield await self._read_history(replay, newest)
        pumps = [
            asyncio.create_task(self._pump(it))
            for it in (lambda: self._follow_event_log(newest), self._follow_agent_events)
        ]
        try:
            while True:
                entries: list[Entry] | Exception = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(timeout):
                        entries = await self._batches.get()
                if isinstance(entries, Exception):
                    raise entries
                yield entries
        finally:
            for pump in pumps:
                pump.cancel()

    async def _read_history(self, remaining: int, newest: int) -> list[Entry]:
        query = replace(self._query, before=newest + 1, limit=remaining, newest_first=True)
        logged = self._filter_events(await self._core.events.read(self._caller, query))[::-1]
        agent_entries: list[AgentEntry] = []
        for turn in reversed([event for event in logged if event.type == "chat.turn"]):
            if len(agent_entries) >= remaining:
                break
            with suppress(NotFound):
                task = await self._core.agent_tasks.get(self._caller, self._sandbox.id, turn.data["task_id"])
                since = max(task.events - remaining + len(agent_entries), 0)
                found = [each async for batch in self._read_turn(turn, since, follow=False) for each in batch]
                agent_entries[:0] = found
                if found and found[-1].event.type != "done":
                    self._turns.put_nowait((turn, since + len(found)))
        sources: list[Sequence[Entry]] = [logged, agent_entries]
        return list(heapq.merge(*sources, key=_entry_time))

    async def _pump(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except Exception as error:
            await self._batches.put(error)

    async def _follow_event_log(self, after: int) -> None:
        async with aclosing(self._core.events.follow(self._caller, replace(self._query, after=after))) as log:
            async for batch in log:
                if events := self._filter_events(batch):
                    await self._batches.put([*events])
                for turn in (event for event in events if event.type == "chat.turn"):
                    self._turns.put_nowait((turn, 0))

    async def _follow_agent_events(self) -> None:
        while True:
            turn, since = await self._turns.get()
            with suppress(NotFound):
                async with aclosing(self._read_turn(turn, since, follow=True)) as batches:
                    async for batch in batches:
                        await self._batches.put([*batch])

    async def _read_turn(self, turn: Event, since: int, follow: bool) -> AsyncGenerator[list[AgentEntry]]:
        tasks, id = self._core.agent_tasks, turn.data["task_id"]
        chat, _ = await self._core.chats.get(self._caller, UUID(turn.data["chat_id"]))
        approvals = next((each.approvals for each in chat.turns if each.task_id == id), chat.approvals)
        async with aclosing(tasks.events(self._caller, self._sandbox.id, id, since, follow)) as batches:
            async for task, batch in batches:
                yield [AgentEntry(turn, approvals, task, event) for event in batch]

    def _filter_events(self, events: list[Event]) -> list[Event]:
        """Drop events of other chats, and of an earlier sandbox that had the same id."""
        return [
            event
            for event in events
            if event.at >= self._sandbox.created_at
            and (not self._chat or event.data.get("chat_id") in (None, str(self._chat)))
        ]


def _entry_time(entry: Entry) -> float:
    """Return the sort time. A task starts just before its turn is logged, but must sort after it."""
    return entry.at if isinstance(entry, Event) else max(entry.event.at, entry.turn.at)

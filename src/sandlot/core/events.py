"""Reading and following the event log."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import replace

from sandlot.core.context import Context
from sandlot.model import validation
from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox

_TIMELINE_LIMIT = 50
_TRIM_INTERVAL = 600  # seconds


class Events:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._store.on_events = self._on_local_events
        self._store.on_remote_events = self._notify_listeners
        # Set on the next write; exists only while there are followers.
        self._written: asyncio.Event | None = None
        self.counts: Counter[str] = Counter()  # events that this server has written since it started, by type
        self.listeners: list[Callable[[Sequence[Event]], None]] = []

    async def read(self, caller: Caller, query: EventQuery) -> list[Event]:
        """A tenant reads its own events, and the operator everyone's."""
        validation.require_scope(caller, Scope.READ)
        validation.check_range("limit", query.limit, 1, 1000)
        validation.check_range("the number of types", len(query.types), 0, 64)
        return await self._store.events(replace(query, owner=None if caller.is_operator else caller.owner))

    async def follow(self, caller: Caller, query: EventQuery) -> AsyncGenerator[list[Event]]:
        """Yield every matching event after `query.after`, once and in order. The first batch may be empty."""
        first = True
        while True:
            written = self._written = self._written or asyncio.Event()
            newest = await self.latest_id()
            batch = await self.read(caller, replace(query, before=newest + 1))
            if batch or first:
                yield batch
            first = False
            if len(batch) == query.limit:
                query = replace(query, after=batch[-1].id)
            else:
                query = replace(query, after=max(newest, query.after))
                await written.wait()

    async def latest_id(self) -> int:
        """The id of the latest event, to follow from."""
        latest = await self._store.events(EventQuery(limit=1, newest_first=True))
        return latest[0].id if latest else 0

    async def timeline(self, sandbox: Sandbox) -> list[Event]:
        """Return the sandbox's latest state changes, oldest first."""
        query = EventQuery(sandbox.owner, sandbox.id, timeline=True, limit=_TIMELINE_LIMIT, newest_first=True)
        return (await self._store.events(query))[::-1]

    async def trim(self) -> float:
        settings = self._context.settings
        await self._store.trim_events(self._context.now() - settings.event_retention, settings.max_events)
        return min(_TRIM_INTERVAL, max(settings.event_retention, 1))

    def _on_local_events(self, events: Sequence[Event]) -> None:
        self.counts.update(event.type for event in events)
        self._notify_listeners(events)

    def _notify_listeners(self, events: Sequence[Event]) -> None:
        for listener in self.listeners:
            listener(events)
        if written := self._written:
            self._written = None
            written.set()

"""The event log, which is also the audit trail."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from datetime import datetime
from typing import Any

from sandlot.sdk.schemas import Owner, Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class Event(Schema):
    """One entry of the event log.

    Attributes:
        id: The event's id. Later events have higher ids.
        type: The type, such as `sandbox.created`.
        at: When it happened.
        owner: The tenant that owns it.
        actor: Who caused it.
        sandbox_id: The sandbox that it concerns, or None.
        state: That sandbox's state, or None.
        data: Details that depend on the type.
    """

    id: int
    type: str
    at: datetime
    owner: Owner
    actor: str
    sandbox_id: str | None
    state: str | None
    data: dict[str, Any]


class Events(Resource[M]):
    """The event log."""

    def follow(
        self, *, types: Sequence[str] = (), sandbox: str | None = None, after: int | None = None
    ) -> Stream[M, Event]:
        """Stream events as they happen. No event is missed if the connection breaks.

        Args:
            types: Only these event types. A type that ends in `*` is a prefix.
            sandbox: Only this sandbox's events, by name or id. The id may be that of a deleted sandbox.
            after: Start after this event id. Default: start now.
        """

        async def events() -> AsyncGenerator[Event | None]:
            start = after
            if start is None:
                newest = await self._list(sandbox=sandbox, limit=1, newest_first=True)
                start = newest[0].id if newest else 0
            params = {"type": types, "sandbox": sandbox, "after": start, "follow": True}
            async with aclosing(self._http.follow(self._path, params)) as messages:
                async for message in messages:
                    yield parse(Event, message.data) if message else None

        return Stream(self._http, events())

    async def _list(
        self,
        *,
        types: Sequence[str] = (),
        sandbox: str | None = None,
        after: int | None = None,
        before: int | None = None,
        limit: int = 100,
        newest_first: bool = False,
    ) -> list[Event]:
        """List past events.

        Args:
            types: Only these event types. A type that ends in `*` is a prefix.
            sandbox: Only this sandbox's events, by name or id. The id may be that of a deleted sandbox.
            after: Only events with a higher id.
            before: Only events with a lower id.
            limit: The maximum number of events, up to 1,000.
            newest_first: Sort by descending id.
        """
        params = {"type": types, "sandbox": sandbox, "after": after, "before": before, "limit": limit}
        params["order"] = "desc" if newest_first else "asc"
        return await self._http.call(list[Event], "GET", self._path, params=params)

    list = sync_or_async(_list)

"""The event log, which is also the audit trail."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from datetime import datetime
from typing import Any

from sandlot.sdk.schemas import Owner, Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class Event(Schema):
    id: int
    type: str
    at: datetime
    owner: Owner
    actor: str
    sandbox_id: str | None
    state: str | None
    data: dict[str, Any]


class Events(Resource[M]):
    """A type that ends in * is a prefix. `sandbox` is a name or an id, which may be a deleted one's."""

    def follow(
        self, *, types: Sequence[str] = (), sandbox: str | None = None, after: int | None = None
    ) -> Stream[M, Event]:
        """From now on, or from the id `after`. None is missed when a connection breaks."""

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
        params = {"type": types, "sandbox": sandbox, "after": after, "before": before, "limit": limit}
        params["order"] = "desc" if newest_first else "asc"
        return await self._http.call(list[Event], "GET", self._path, params=params)

    list = sync_or_async(_list)

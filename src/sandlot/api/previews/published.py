"""Listening on the published ports."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sandlot.api.previews import tunnel
from sandlot.api.previews.peer import Door, Peer
from sandlot.core.service import Core
from sandlot.core.traffic.publishing import ENDINGS
from sandlot.model.events import EventQuery
from sandlot.model.identity import OPERATOR, Caller
from sandlot.model.ports import Publication


@asynccontextmanager
async def publishing(core: Core) -> AsyncIterator[None]:
    host, seen = _HostPorts(core), await core.events.newest()

    async def free_ports() -> float:
        async for _ in core.events.follow(Caller(OPERATOR), EventQuery(types=ENDINGS, after=seen)):
            await core.previews.published.sweep()
        return 0

    try:
        await core.previews.published.restore(host)
        if core.settings.publishable:
            core.context.tasks.repeat(free_ports)
        yield
    finally:
        await asyncio.gather(*(door.aclose() for door in host.doors.values()))


class _HostPorts:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.doors: dict[Publication, Door] = {}

    async def open(self, publication: Publication) -> bool:
        async def handle(peer: Peer) -> None:
            async with self._core.previews.published.connect(publication) as connection:
                await tunnel.join(peer, connection)

        if publication not in self.doors:
            address = self._core.settings.publish_address
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            try:
                listener = socket.create_server((address, publication.host_port), family=family)
            except OSError:
                return False
            self.doors[publication] = await Door.open(listener, handle, half_close=True)
        return True

    def close(self, publication: Publication) -> None:
        if door := self.doors.pop(publication, None):
            door.close()

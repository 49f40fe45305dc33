"""Listening on the published ports."""

import asyncio
import errno
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sandlot.api.previews import port_cookies, tunnel
from sandlot.api.previews.peer import Door, Peer
from sandlot.core.service import Core
from sandlot.core.traffic.publishing import ENDINGS
from sandlot.model.errors import Invalid
from sandlot.model.events import EventQuery
from sandlot.model.identity import OPERATOR, Caller
from sandlot.model.ports import Publication


@asynccontextmanager
async def publishing(core: Core) -> AsyncIterator[None]:
    host = _HostPorts(core)

    async def free_ports() -> float:
        await host.used.wait()  # a server that publishes nothing need not follow events
        seen = await core.events.newest()
        await core.previews.published.sweep()
        async for _ in core.events.follow(Caller(OPERATOR), EventQuery(types=ENDINGS, after=seen)):
            await core.previews.published.sweep()
        return 0

    try:
        await core.previews.published.restore(host)
        core.context.tasks.repeat(free_ports)
        yield
    finally:
        await asyncio.gather(*(door.aclose() for door in host.doors.values()))


class _HostPorts:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.doors: dict[Publication, Door] = {}
        self.used = asyncio.Event()

    async def open(self, publication: Publication) -> bool:
        async def handle(peer: Peer) -> None:
            async with self._core.previews.published.connect(publication) as connection:
                visitor = port_cookies.Redacted(peer, port_cookies.prefix(self._core.settings))
                await tunnel.join(visitor, connection)

        if publication not in self.doors:
            address = publication.address or self._core.settings.publish_address
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            try:
                listener = socket.create_server((address, publication.host_port), family=family)
            except OSError as error:
                if publication.address and error.errno != errno.EADDRINUSE:
                    where = f"{address} port {publication.host_port}"
                    cause = os.strerror(error.errno or errno.EINVAL)
                    raise Invalid(f"the server cannot listen on {where}: {cause}.", field="host") from None
                return False
            self.used.set()
            self.doors[publication] = await Door.open(listener, handle, half_close=True)
        return True

    def close(self, publication: Publication) -> None:
        if door := self.doors.pop(publication, None):
            door.close()

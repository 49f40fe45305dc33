"""Listeners for published ports."""

import asyncio
import errno
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sandlot.api.previews import port_cookies, tunnel
from sandlot.api.previews.client_connection import ClientConnection, TcpServer
from sandlot.core.network.service import cookie_prefix
from sandlot.core.service import Core
from sandlot.model.errors import Invalid
from sandlot.model.ports import PublishedPort


@asynccontextmanager
async def serve_published_ports(core: Core) -> AsyncIterator[None]:
    host = _HostPorts(core)

    try:
        await core.previews.published.restore(host)
        yield
    finally:
        await asyncio.gather(*(tcp_server.aclose() for tcp_server in host.tcp_servers.values()))


class _HostPorts:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.tcp_servers: dict[PublishedPort, TcpServer] = {}

    async def open(self, publication: PublishedPort) -> bool:
        async def handle(client: ClientConnection) -> None:
            async with self._core.previews.published.connect(publication) as connection:
                redacted = port_cookies.CookieRedactingStream(client, cookie_prefix(self._core.settings))
                await tunnel.relay(redacted, connection)

        if publication not in self.tcp_servers:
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
            self.tcp_servers[publication] = await TcpServer.open(listener, handle, half_close=True)
        return True

    def close(self, publication: PublishedPort) -> None:
        if tcp_server := self.tcp_servers.pop(publication, None):
            tcp_server.close()

"""Listeners for the host ports leased to previews."""

import asyncio
import socket
import ssl

from sandlot.api.previews.client_connection import TcpServer
from sandlot.api.previews.proxy import ProxySession
from sandlot.core.service import Core
from sandlot.model.port_lease import PortLease


class PortListeners:
    def __init__(self, core: Core, address: str, tls: ssl.SSLContext | None) -> None:
        self._core = core
        self._address = address
        self._tls = tls
        self._listeners: dict[int, TcpServer] = {}

    async def open(self, lease: PortLease) -> bool:
        family = socket.AF_INET6 if ":" in self._address else socket.AF_INET
        dual_stack = self._address == "::" and socket.has_dualstack_ipv6()  # as the previews' main port is
        try:
            bound = socket.create_server(
                (self._address, lease.host_port), family=family, dualstack_ipv6=dual_stack
            )
        except OSError:
            return False
        self._listeners[lease.host_port] = await TcpServer.open(
            bound,
            lambda client: ProxySession(self._core, client, lease=lease).serve(),
            half_close=False,
            tls=self._tls,
        )
        return True

    def close(self, lease: PortLease) -> None:
        if listener := self._listeners.pop(lease.host_port, None):
            listener.close()

    async def aclose(self) -> None:
        await asyncio.gather(*(listener.aclose() for listener in self._listeners.values()))

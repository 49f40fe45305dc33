"""Inbound connections to each sandbox.

Their number is limited, and they are closed when access is revoked.
"""

import asyncio
from collections.abc import Callable
from uuid import UUID

from sandlot.backends.guest import Connection, Guest
from sandlot.core.context import Context
from sandlot.model.errors import QuotaExceeded, SandlotError
from sandlot.model.sandbox import Sandbox

Allowed = Callable[[Sandbox], bool]

_RETRY_DELAY = 0.05  # seconds


class InboundConnections:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._open: dict[UUID, dict[Connection, Allowed]] = {}

    async def dial(
        self, sandbox: Sandbox, guest: Guest, port: int, allowed: Allowed = lambda _: True, first: bytes = b""
    ) -> Connection:
        """Connect to a port in the sandbox.

        The caller closes the connection. If a request has just started the sandbox, retry while its program
        begins to listen.
        """
        started = (sandbox.started_at or 0) if sandbox.reason == "access" else 0
        while True:
            connection = self._add(sandbox.id, guest, port, allowed)
            try:
                await connection.wait_connected(first)
            except BaseException as error:
                connection.close()
                closed = isinstance(error, SandlotError) and error.code == "port_closed"
                if not closed or self._context.now() >= started + self._context.settings.preview_start_wait:
                    raise
            else:
                return connection
            await asyncio.sleep(_RETRY_DELAY)

    def close_disallowed(self, sandbox: Sandbox) -> None:
        for connection, allowed in list(self._open.get(sandbox.id, {}).items()):
            if not allowed(sandbox):
                connection.close()

    def _add(self, id: UUID, guest: Guest, port: int, allowed: Allowed) -> Connection:
        limit = self._context.settings.max_inbound_connections
        if len(self._open.get(id, ())) >= limit:
            message = f"the sandbox has {limit} inbound connections, which is the limit. Close some."
            raise QuotaExceeded(message, code="too_many_connections", limit=limit)

        def forget() -> None:
            del self._open[id][connection]
            if not self._open[id]:
                del self._open[id]

        connection = guest.dial(port, forget)
        self._open.setdefault(id, {})[connection] = allowed
        return connection

"""Checks on the servers that run in a sandbox."""

import asyncio
import re
from contextlib import aclosing, closing, suppress

from sandlot.backends.guest import Guest
from sandlot.core.monitoring.listening_ports import read_listeners
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.model.errors import SandboxFault, SandlotError
from sandlot.model.guest import GuestPath
from sandlot.model.identity import Caller, Scope
from sandlot.model.monitoring import Listener
from sandlot.model.sandbox import Sandbox, SandboxRef

_STATUS_LINE = re.compile(rb"HTTP/1\.[01] (\d{3})")


class Probes:
    def __init__(self, access: SandboxAccess) -> None:
        self._access = access

    async def listening_ports(self, caller: Caller, ref: SandboxRef) -> list[Listener]:
        async with self._access.enter(caller, ref, Scope.READ) as (_, guest):
            return await read_listeners(guest)

    async def http(
        self, caller: Caller, sandbox: Sandbox, port: int, status_file: str
    ) -> tuple[int | None, bytes]:
        """Return the status of `GET /` on the port, and the start of the server's status file.

        The status is None if nothing answers, and the content is empty if the file cannot be read.
        A probe does not count as activity.
        """

        async def probe(guest: Guest) -> tuple[int | None, bytes]:
            head = b""
            with suppress(SandlotError):
                async with aclosing(guest.read(GuestPath(status_file, "/", sandbox.spec.user))) as content:
                    head = await anext(content, b"")
            return await _http_status(guest, port), head

        return await self._access.inspect(caller, sandbox.id, Scope.READ, probe)


async def _http_status(guest: Guest, port: int, timeout: float = 1) -> int | None:
    """The status of `GET /`, or None if there is no HTTP response in time."""
    head = b""
    with suppress(SandboxFault, TimeoutError), closing(guest.dial(port, lambda: None)) as connection:
        async with asyncio.timeout(timeout):
            await connection.wait_connected(
                b"GET / HTTP/1.1\r\nHost: localhost:%d\r\nConnection: close\r\n\r\n" % port
            )
            while len(head) < len(b"HTTP/1.1 200") and (data := await connection.read()):
                head += data
    return int(match[1]) if (match := _STATUS_LINE.match(head)) else None

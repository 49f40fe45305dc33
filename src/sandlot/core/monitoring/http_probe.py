"""Asking a web server in a sandbox how it is. Use it with `Access.peek`, so that asking is no activity."""

import asyncio
import re
from contextlib import closing, suppress

from sandlot.backends.guest import Guest
from sandlot.model.errors import SandboxFault

_STATUS_LINE = re.compile(rb"HTTP/1\.[01] (\d{3})")


async def http_status(guest: Guest, port: int, timeout: float = 1) -> int | None:
    """Of `GET /`. None if nothing listens, or it gives no HTTP answer in time."""
    head = b""
    with suppress(SandboxFault, TimeoutError), closing(guest.dial(port, lambda: None)) as connection:
        async with asyncio.timeout(timeout):
            await connection.wait_connected(
                b"GET / HTTP/1.1\r\nHost: localhost:%d\r\nConnection: close\r\n\r\n" % port
            )
            while len(head) < len(b"HTTP/1.1 200") and (data := await connection.read()):
                head += data
    return int(match[1]) if (match := _STATUS_LINE.match(head)) else None

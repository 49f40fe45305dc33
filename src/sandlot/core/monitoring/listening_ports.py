"""Reads a sandbox's listening TCP ports from /proc/net."""

import re
import struct
from contextlib import aclosing, suppress
from ipaddress import ip_address

from sandlot.backends.guest import Guest
from sandlot.model.errors import NotFound
from sandlot.model.guest import GuestPath
from sandlot.model.monitoring import Listener

_MAX_TABLE = 1 << 20  # bytes. The kernel lists the listeners first.
_LISTENING = re.compile(rb"^ *\d+: ([0-9A-F]{8}|[0-9A-F]{32}):([0-9A-F]{4}) [0-9A-F:]+ 0A ", re.MULTILINE)


def _address(digits: bytes) -> str:
    """Decode an address. The kernel prints each 32-bit word as a number in host byte order."""
    words = [int(digits[at : at + 8], 16) for at in range(0, len(digits), 8)]
    return str(ip_address(struct.pack(f"={len(words)}I", *words)))


async def read_listeners(guest: Guest) -> list[Listener]:
    found: set[Listener] = set()
    for path in "/proc/net/tcp", "/proc/net/tcp6":
        table = b""
        with suppress(NotFound):  # a host without IPv6
            async with aclosing(guest.read(GuestPath(path, "/", guest.superuser))) as content:
                async for data in content:
                    if len(table := table + data) > _MAX_TABLE:
                        break
        found |= {Listener(int(port, 16), _address(at)) for at, port in _LISTENING.findall(table)}
    return sorted(each for each in found if each.port != guest.agent_port)

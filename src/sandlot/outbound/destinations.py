"""Where a tenant may have the server send a request."""

import asyncio
import socket
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address

from sandlot.gateway.netlink import Netlink
from sandlot.model.addresses import Address, is_public, unwrapped

Range = IPv4Network | IPv6Network

# Not the event loop's own few threads, which a handful of slow names would fill.
_RESOLVERS = ThreadPoolExecutor(128, "resolver")


@dataclass(frozen=True, slots=True)
class Reach:
    """The internet without the host itself, and then the operator's exceptions. `deny` wins."""

    allow: Sequence[Range] = ()
    deny: Sequence[Range] = ()

    def permits(self, address: Address, own: bool) -> bool:
        target = unwrapped(address)
        if any(target in each or address in each for each in self.deny):
            return False
        return any(target in each for each in self.allow) or (is_public(target) and not own)

    def among(self, addresses: Sequence[Address]) -> list[Address]:
        with Netlink() as kernel:
            own = {each for each in addresses if kernel.is_local(each) or kernel.is_local(unwrapped(each))}
        return [each for each in addresses if self.permits(each, each in own)]


async def resolve(host: bytes) -> list[Address]:
    """Raises OSError. Every spelling that the C library knows, such as 0x7f.1, comes out as an address."""
    found = await asyncio.get_running_loop().run_in_executor(
        _RESOLVERS, socket.getaddrinfo, host, None, socket.AF_UNSPEC, socket.SOCK_STREAM
    )
    return list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))

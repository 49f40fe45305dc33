"""Where a tenant may have the server send a request."""

import asyncio
import socket
import struct
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address

from sandlot.model.addresses import Address, is_public, unwrapped

Range = IPv4Network | IPv6Network

# Not the event loop's own few threads, which a handful of slow names would fill.
_RESOLVERS = ThreadPoolExecutor(128, "resolver")

_HEADER = struct.Struct("=IHHII")  # nlmsghdr
_ROUTE = struct.Struct("=8BI")  # rtmsg
_RTM_NEWROUTE, _RTM_GETROUTE, _NLM_F_REQUEST, _RTA_DST, _RTN_UNICAST = 24, 26, 1, 1, 1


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
        return [each for each in addresses if self.permits(each, is_own(each) or is_own(unwrapped(each)))]


def is_own(address: Address) -> bool:
    """Whether the kernel would keep a packet for it on this host. As `ip route get`, it sends none."""
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    question = _ROUTE.pack(family, address.max_prefixlen, *[0] * 7)
    question += struct.pack("=HH", 4 + len(address.packed), _RTA_DST) + address.packed
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.settimeout(1)
        kernel.send(
            _HEADER.pack(_HEADER.size + len(question), _RTM_GETROUTE, _NLM_F_REQUEST, 1, 0) + question
        )
        answer = kernel.recv(4096)
    routed = _HEADER.unpack_from(answer)[1] == _RTM_NEWROUTE  # its own addresses always have a route
    return bool(routed and _ROUTE.unpack_from(answer, _HEADER.size)[7] != _RTN_UNICAST)


async def resolve(host: bytes) -> list[Address]:
    """Raises OSError. Every spelling that the C library knows, such as 0x7f.1, comes out as an address."""
    found = await asyncio.get_running_loop().run_in_executor(
        _RESOLVERS, socket.getaddrinfo, host, None, socket.AF_UNSPEC, socket.SOCK_STREAM
    )
    return list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))

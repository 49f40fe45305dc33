"""SSRF protection for tenants' URLs, and the choice between a direct and a proxied connection."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address

from sandlot.gateway import fake_ip
from sandlot.gateway.netlink import Netlink
from sandlot.model.addresses import BENCHMARK_NETWORK, Address, is_public, unwrap_ipv4
from sandlot.model.network import is_internal, normalize_hostname
from sandlot.model.proxy import UpstreamProxy

IpNetwork = IPv4Network | IPv6Network

# A separate pool, because a few slow lookups would fill the event loop's default executor.
_RESOLVER_POOL = ThreadPoolExecutor(128, "resolver")
_LOOKUP_TIMEOUT = 1  # seconds, after which the proxy resolves the name
_MAX_ADDRESSES = 64


@dataclass(frozen=True, slots=True)
class AddressPolicy:
    """Allows public addresses that are not the host's, with the operator's exceptions. `deny` wins."""

    allow: Sequence[IpNetwork] = ()
    deny: Sequence[IpNetwork] = ()

    def permits(self, address: Address, is_local: bool) -> bool:
        target = unwrap_ipv4(address)
        if any(target in each or address in each for each in self.deny):
            return False
        return any(target in each for each in self.allow) or (is_public(target) and not is_local)

    def filter_allowed(self, addresses: Sequence[Address]) -> list[Address]:
        with Netlink() as netlink:
            local_addresses = {
                each for each in addresses if netlink.is_local(each) or netlink.is_local(unwrap_ipv4(each))
            }
        return [each for each in addresses if self.permits(each, each in local_addresses)]


@dataclass(frozen=True, slots=True)
class Route:
    addresses: Sequence[Address] = ()  # to dial directly
    proxied: str = ""  # or the host to request from the proxy


async def find_route(
    host: str,
    port: int,
    lookup: Awaitable[list[Address]],
    filter_allowed: Callable[[Sequence[Address]], list[Address]] | None,
    proxy: UpstreamProxy,
) -> Route:
    """Choose the route to a host. `filter_allowed` selects the allowed addresses; None allows all.

    Raises PermissionError if the destination is denied, and another OSError if its name does not resolve.
    """
    name = normalize_hostname(host)
    may_be_public = name is not None and not (filter_allowed and is_internal(name))
    delegate = may_be_public and proxy.should_proxy(name, None, port)
    try:
        async with asyncio.timeout(_LOOKUP_TIMEOUT if delegate else None):
            found = (await lookup)[:_MAX_ADDRESSES]
    except OSError:
        if name and delegate:
            return Route(proxied=name)
        raise
    with Netlink() as netlink:
        fake = may_be_public and all(it in BENCHMARK_NETWORK and not netlink.is_local(it) for it in found)
        permitted = (
            found if not filter_allowed or (fake and await fake_ip.in_use()) else filter_allowed(found)
        )
        if not permitted:
            raise PermissionError
        direct = [
            it
            for it in permitted
            if not proxy.should_proxy(name, it, port) or netlink.is_local_or_lan(unwrap_ipv4(it))
        ]
    if direct:
        return Route(direct)
    if len(permitted) < len(found):  # the proxy might pick a denied address
        raise PermissionError
    return Route(proxied=name or str(permitted[0]))


async def resolve(host: bytes) -> list[Address]:
    """Resolve a host, including every address form that libc accepts, such as 0x7f.1. Raises OSError."""
    found = await asyncio.get_running_loop().run_in_executor(
        _RESOLVER_POOL, socket.getaddrinfo, host, None, socket.AF_UNSPEC, socket.SOCK_STREAM
    )
    return list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))

"""Resolves names for a sandbox, with the host's resolver or the sandbox's own DNS servers."""

import asyncio
import socket
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import dns.asyncquery
import dns.exception
import dns.message
import dns.name
import dns.rcode
from dns.rdatatype import AAAA, A, RdataType

from sandlot.gateway.protocol import HOST_NAME
from sandlot.model.addresses import Address

_CACHE_TTL = 30  # seconds
_CACHE_SIZE = 256
_MAX_CONCURRENT = 8  # per sandbox, so that its slow lookups leave threads for other sandboxes
_SERVER_TIMEOUT = 2  # seconds for each name server

_QUICK_TIMEOUT = 1.5  # seconds; clients retry after 2.5 or 5
_NEGATIVE_CACHE_TTL = 60  # seconds

_executor = ThreadPoolExecutor(256, "lookup")


class NoAnswer(OSError):
    """No name server said whether the name exists."""


class Resolver:
    def __init__(self, servers: Sequence[str] | None = None) -> None:
        """With `servers` of None, use the host's resolver."""
        self._servers = servers
        self._cache: dict[str, tuple[float, list[Address]]] = {}
        self._semaphore = asyncio.Semaphore(_MAX_CONCURRENT)

    async def resolve(self, name: str, optional: bool = False) -> list[Address]:
        """Return the addresses, IPv4 first. Empty if the name does not exist, or is `optional` and slow."""
        if name == HOST_NAME:
            return [ip_address("127.0.0.1")]
        async with self._semaphore:
            expires_at, found = self._cache.get(name, (0.0, []))
            if expires_at < time.monotonic() or not (found or optional):
                found = await self._lookup(name, optional)
                found = sorted(dict.fromkeys(found), key=lambda address: address.version)[:16]
                if len(self._cache) >= _CACHE_SIZE:
                    self._cache.clear()
                if found or optional:
                    self._cache[name] = (
                        time.monotonic() + (_CACHE_TTL if found else _NEGATIVE_CACHE_TTL),
                        found,
                    )
        return found

    async def query(self, name: str, kind: RdataType) -> dns.message.Message:
        """Send a new query, so that only the name and type of the sandbox's query leave the host."""
        question = dns.message.make_query(dns.name.from_text(name), kind, use_edns=0)
        for server in _host_servers() if self._servers is None else self._servers:
            with suppress(dns.exception.DNSException, OSError, EOFError, ValueError):
                answer, _ = await dns.asyncquery.udp_with_fallback(question, server, _SERVER_TIMEOUT)
                if answer.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
                    return answer
        raise NoAnswer(f"no name server answered for {name}")

    async def _lookup(self, name: str, optional: bool) -> list[Address]:
        lookup = self._lookup_on_host(name) if self._servers is None else self._lookup_at_servers(name)
        if not optional:
            return await lookup
        with suppress(NoAnswer, TimeoutError):
            return await asyncio.wait_for(lookup, _QUICK_TIMEOUT)
        return []

    async def _lookup_on_host(self, name: str) -> list[Address]:
        """Use getaddrinfo, so that the host's /etc/hosts and VPN names apply."""
        try:
            found = await asyncio.get_running_loop().run_in_executor(
                _executor, socket.getaddrinfo, name.encode(), None, 0, socket.SOCK_STREAM
            )
        except socket.gaierror as error:
            if error.errno in (socket.EAI_NONAME, socket.EAI_NODATA):
                return []
            raise NoAnswer(f"no name server answered for {name}") from None
        return [ip_address(entry[4][0]) for entry in found]

    async def _lookup_at_servers(self, name: str) -> list[Address]:
        for kind in A, AAAA:
            sets = (await self.query(name, kind)).answer
            if found := [ip_address(it.to_text()) for each in sets if each.rdtype == kind for it in each]:
                return found
        return []


def _host_servers() -> list[str]:
    with suppress(OSError):
        rows = [line.split() for line in Path("/etc/resolv.conf").read_text(errors="replace").splitlines()]
        return [row[1] for row in rows if len(row) > 1 and row[0] == "nameserver"]
    return []

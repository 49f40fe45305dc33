"""Detects fake-IP DNS: a VPN that resolves every name to 198.18.0.0/15 and maps connections back.

Without such a VPN the range is private, and anyone can point their own name at it. So the probe uses a name
that nobody can register.
"""

import asyncio
import secrets
import socket
import time
from ipaddress import ip_address

from sandlot.model.addresses import BENCHMARK_NETWORK

_CACHE_TTL = 10  # seconds; a VPN can be switched on and off
_PROBE_NAME = f"sandlot-{secrets.token_hex(8)}.example.com"

_cached_result: tuple[float, bool] = 0, False


async def in_use() -> bool:
    global _cached_result
    if _cached_result[0] < time.monotonic():
        try:
            found = await asyncio.get_running_loop().getaddrinfo(_PROBE_NAME, None, family=socket.AF_INET)
        except OSError:
            found = []
        _cached_result = (
            time.monotonic() + _CACHE_TTL,
            any(ip_address(entry[4][0]) in BENCHMARK_NETWORK for entry in found),
        )
    return _cached_result[1]

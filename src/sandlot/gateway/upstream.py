"""Connections to the upstream proxy."""

import asyncio
from contextlib import suppress

from sandlot.gateway.resolver import Resolver
from sandlot.gateway.wire import Wire
from sandlot.model.proxy import ProxyError, ProxyServer, check_tunnel, connect_request

_CONNECT_TIMEOUT, _TUNNEL_TIMEOUT = 5, 30  # seconds
_MAX_HEAD = 16384
_END_OF_HEAD = b"\r\n\r\n"

_resolver = Resolver()


async def connect(server: ProxyServer) -> Wire:
    """Raises ProxyError."""
    with suppress(OSError):
        for address in await _resolver.addresses(server.host):
            with suppress(OSError):
                async with asyncio.timeout(_CONNECT_TIMEOUT):
                    return await Wire.dial(address, server.port)
    raise ProxyError


async def tunnel(server: ProxyServer, destination: str) -> Wire:
    """Raises ProxyError. What the destination has already sent is left unread."""
    wire = await connect(server)
    try:
        data = b""
        with suppress(OSError):
            async with asyncio.timeout(_TUNNEL_TIMEOUT):
                await wire.send(connect_request(server, destination))
                while _END_OF_HEAD not in data and (more := await wire.peek(len(data), _MAX_HEAD)) != data:
                    data = more
        head, end, _ = data.partition(_END_OF_HEAD)
        check_tunnel(head if end else b"")
        await wire.receive(len(head + end))
    except BaseException:
        wire.close()
        raise
    return wire


class Mask:
    """Hides the proxy's password in an error page, where some proxies repeat the request. Lengths stay."""

    def __init__(self, server: ProxyServer) -> None:
        self._secret = server.token.rstrip("=").encode()
        self._held = b""

    def feed(self, data: bytes) -> bytes:
        """What can be passed on. The end is held back, as it may be the start of the secret."""
        text = (self._held + data).replace(self._secret, b"*" * len(self._secret))
        self._held = text[-len(self._secret) :]
        return text[: -len(self._secret)]

    def rest(self) -> bytes:
        return self._held

"""Connections to the upstream proxy."""

import asyncio
from contextlib import suppress

from sandlot.gateway.resolver import Resolver
from sandlot.gateway.sockets import TcpStream
from sandlot.model.proxy import ProxyError, ProxyServer, check_tunnel, connect_request

_CONNECT_TIMEOUT, _TUNNEL_TIMEOUT = 5, 30  # seconds
_MAX_HEAD = 16384
_END_OF_HEAD = b"\r\n\r\n"

_resolver = Resolver()


async def connect(server: ProxyServer) -> TcpStream:
    """Raises ProxyError."""
    with suppress(OSError):
        for address in await _resolver.resolve(server.host):
            with suppress(OSError):
                async with asyncio.timeout(_CONNECT_TIMEOUT):
                    return await TcpStream.dial(address, server.port)
    raise ProxyError


async def open_tunnel(server: ProxyServer, destination: str) -> TcpStream:
    """Raises ProxyError. What the destination has already sent is left unread."""
    stream = await connect(server)
    try:
        data = b""
        with suppress(OSError):
            async with asyncio.timeout(_TUNNEL_TIMEOUT):
                await stream.send(connect_request(server, destination))
                while _END_OF_HEAD not in data and (more := await stream.peek(len(data), _MAX_HEAD)) != data:
                    data = more
        head, end, _ = data.partition(_END_OF_HEAD)
        check_tunnel(head if end else b"")
        await stream.receive(len(head + end))
    except BaseException:
        stream.close()
        raise
    return stream

"""Connections through the upstream proxy, for clients that do not know about the proxy."""

import asyncio
import re
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from sandlot.model.proxy import (
    PasswordRedactor,
    ProxyError,
    ProxyServer,
    UpstreamProxy,
    authority,
    check_response,
    check_tunnel,
    connect_request,
)

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_CONNECT_TIMEOUT, _TUNNEL_TIMEOUT = 10, 30  # seconds
_BUFFER = 1 << 18
_END_OF_HEAD = b"\r\n\r\n"
_REQUEST_LINE = re.compile(rb"(GET|HEAD|POST) (/[!-~]*) HTTP/1\.1")

_relays: set[asyncio.Task[None]] = set()


async def open_connection(proxy: UpstreamProxy, host: str, port: int, maybe_plain: bool) -> Streams:
    """Connect to a host. Raises ProxyError. `maybe_plain` allows plain HTTP on ports other than 80.

    Most proxies accept only TLS in a tunnel, so plain HTTP is sent as a request for an absolute URL.
    """
    assert proxy.https
    if port != 80 and not maybe_plain:
        return await _tunnel(proxy.https, authority(host, port))
    client_end, relay_end = socket.socketpair()
    _relays.add(relay := asyncio.create_task(_relay(relay_end, proxy, authority(host, port))))
    relay.add_done_callback(_relays.discard)
    return await asyncio.open_connection(sock=client_end, limit=_BUFFER)


@contextmanager
def _as_proxy_error() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, asyncio.LimitOverrunError):
        raise ProxyError from None


async def _connect(server: ProxyServer) -> Streams:
    with _as_proxy_error():
        async with asyncio.timeout(_CONNECT_TIMEOUT):
            return await asyncio.open_connection(server.host, server.port, limit=_BUFFER)


async def _tunnel(server: ProxyServer, destination: str) -> Streams:
    reader, writer = await _connect(server)
    try:
        with _as_proxy_error():
            writer.write(connect_request(server, destination))
            async with asyncio.timeout(_TUNNEL_TIMEOUT):
                head = await reader.readuntil(_END_OF_HEAD)
        check_tunnel(head)
    except BaseException:
        writer.close()
        raise
    return reader, writer


async def _relay(client: socket.socket, proxy: UpstreamProxy, destination: str) -> None:
    """Relay one connection. The client's first byte distinguishes TLS from HTTP."""
    assert proxy.http and proxy.https
    reader, writer = await asyncio.open_connection(sock=client)
    with closing(writer), suppress(OSError, EOFError, ValueError, RuntimeError, asyncio.LimitOverrunError):
        if not (first := await reader.readexactly(1)).isalpha():
            upstream_reader, upstream_writer = await _tunnel(proxy.https, destination)
            upstream_writer.write(first)
            await asyncio.gather(_copy(reader, upstream_writer), _copy(upstream_reader, writer))
            return
        try:
            await _forward(
                first + await reader.readuntil(_END_OF_HEAD), (reader, writer), proxy.http, destination
            )
        except ProxyError as error:
            body = str(error).encode()
            writer.write(
                _head_with_close(b"HTTP/1.1 502 " + body, [(b"content-length", b"%d" % len(body))]) + body
            )


async def _forward(head: bytes, client: Streams, server: ProxyServer, destination: str) -> None:
    """Forward one request and its response."""
    reader, writer = client
    line, headers = _parse_head(head)
    if not (match := _REQUEST_LINE.fullmatch(line)):
        return
    proxy_reader, proxy_writer = await _connect(server)
    with closing(proxy_writer):
        login = [(name.encode(), value.encode()) for name, value in server.headers.items()]
        line = b"%s http://%s%s HTTP/1.1" % (match[1], destination.encode(), match[2])
        proxy_writer.write(_head_with_close(line, headers + login))
        proxy_writer.write(await reader.readexactly(int(dict(headers).get(b"content-length", 0))))
        # The client sends nothing more, so this read ends only when it disconnects.
        disconnect_task = asyncio.create_task(_copy(reader, proxy_writer, discard=True))
        try:
            line, headers = _parse_head(await proxy_reader.readuntil(_END_OF_HEAD))
            check_response(status := int(line[9:12]), headers)
            writer.write(_head_with_close(line, headers))
            if status >= 400 and server.token:  # it may be the proxy's page, and quote the request
                redactor = PasswordRedactor(server)
                while data := await proxy_reader.read(_BUFFER):
                    writer.write(redactor.feed(data))
                    await writer.drain()
                writer.write(redactor.flush())
            await _copy(proxy_reader, writer)
        finally:
            disconnect_task.cancel()


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, discard: bool = False) -> None:
    """Closes `writer` at the end."""
    with closing(writer), suppress(OSError, RuntimeError):  # uvloop raises RuntimeError on a closed transport
        while data := await reader.read(_BUFFER):
            if not discard:
                writer.write(data)
                await writer.drain()


def _parse_head(head: bytes) -> tuple[bytes, list[tuple[bytes, bytes]]]:
    line, *fields = head.removesuffix(_END_OF_HEAD).split(b"\r\n")
    return line, [(name.lower(), value.strip()) for name, _, value in (it.partition(b":") for it in fields)]


def _head_with_close(line: bytes, headers: list[tuple[bytes, bytes]]) -> bytes:
    """Return a message head with `Connection: close`."""
    fields = [b"%s: %s" % pair for pair in headers if pair[0] != b"connection"]
    return b"\r\n".join([line, *fields, b"connection: close"]) + _END_OF_HEAD

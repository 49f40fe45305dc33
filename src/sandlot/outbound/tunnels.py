"""Connections through the upstream proxy, for a client that believes it talks to the destination."""

import asyncio
import re
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from sandlot.model.proxy import (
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
    """Raises ProxyError. `maybe_plain` says that the client may speak plain HTTP on a port other than 80.

    Most proxies open tunnels only to port 443. Plain HTTP then goes as a request for the whole URL.
    """
    assert proxy.http and proxy.https
    if port != 80:
        try:
            return await _tunnel(proxy.https, authority(host, port))
        except ProxyError as error:
            if not (maybe_plain and error.status == 403):
                raise
    upstream = await _connect(proxy.http)
    near, far = socket.socketpair()
    _relays.add(relay := asyncio.create_task(_relay(far, upstream, proxy.http, authority(host, port))))
    relay.add_done_callback(_relays.discard)
    return await asyncio.open_connection(sock=near, limit=_BUFFER)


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


async def _relay(client: socket.socket, upstream: Streams, server: ProxyServer, destination: str) -> None:
    """One request and its answer. Anything else, such as a TLS hello, ends the connection."""
    answers, requests = upstream
    reader, writer = await asyncio.open_connection(sock=client)
    ends = OSError, EOFError, ValueError, RuntimeError, asyncio.LimitOverrunError
    with closing(requests), closing(writer), suppress(*ends):
        if not (first := await reader.readexactly(1)).isalpha():
            return
        line, headers = _split(first + await reader.readuntil(_END_OF_HEAD))
        if not (match := _REQUEST_LINE.fullmatch(line)):
            return
        login = [(name.encode(), value.encode()) for name, value in server.headers.items()]
        line = b"%s http://%s%s HTTP/1.1" % (match[1], destination.encode(), match[2])
        requests.write(_last_head(line, headers + login))
        requests.write(await reader.readexactly(int(dict(headers).get(b"content-length", 0))))

        line, headers = _split(await answers.readuntil(_END_OF_HEAD))
        try:
            check_response(int(line[9:12]), headers)
        except ProxyError as error:
            body = str(error).encode()
            writer.write(_last_head(b"HTTP/1.1 502 " + body, [(b"content-length", b"%d" % len(body))]) + body)
            return
        writer.write(_last_head(line, headers))
        while data := await answers.read(_BUFFER):
            writer.write(data)
            await writer.drain()


def _split(head: bytes) -> tuple[bytes, list[tuple[bytes, bytes]]]:
    line, *fields = head.removesuffix(_END_OF_HEAD).split(b"\r\n")
    return line, [(name.lower(), value.strip()) for name, _, value in (it.partition(b":") for it in fields)]


def _last_head(line: bytes, headers: list[tuple[bytes, bytes]]) -> bytes:
    """The head of a message after which the connection closes."""
    fields = [b"%s: %s" % pair for pair in headers if pair[0] != b"connection"]
    return b"\r\n".join([line, *fields, b"connection: close"]) + _END_OF_HEAD

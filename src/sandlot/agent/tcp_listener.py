"""The agent's TCP listener. An unauthenticated peer costs one descriptor and a few bytes, briefly."""

from __future__ import annotations

import _socket
import os
from _operator import _compare_digest
from time import monotonic

from sandlot.agent import handshake, loop
from sandlot.agent.channel import Channel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Handler

MAX_UNAUTHENTICATED = 32
_TIMEOUT = 15  # seconds for a handshake

# A peer that vanishes is noticed within a minute.
TCP_OPTIONS = (
    (_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1),
    (_socket.SOL_SOCKET, _socket.SO_KEEPALIVE, 1),
    (_socket.IPPROTO_TCP, _socket.TCP_KEEPIDLE, 30),
    (_socket.IPPROTO_TCP, _socket.TCP_KEEPINTVL, 10),
    (_socket.IPPROTO_TCP, _socket.TCP_KEEPCNT, 3),
)


def listen(port: int) -> _socket.socket:
    try:
        listener, host = _socket.socket(_socket.AF_INET6), b"::"
        listener.setsockopt(_socket.IPPROTO_IPV6, _socket.IPV6_V6ONLY, 0)
    except OSError:
        listener, host = _socket.socket(_socket.AF_INET), b"0.0.0.0"
    listener.setsockopt(_socket.SOL_SOCKET, _socket.SO_REUSEADDR, 1)
    listener.bind((host, port))
    listener.listen(128)
    listener.setblocking(False)
    return listener


class TcpListener:
    def __init__(self, token: bytes, handlers: dict[str, Handler]) -> None:
        self._token = token
        self._handlers = handlers
        self._unauthenticated: dict[int, tuple[str, loop.Task]] = {}  # by descriptor, oldest first

    async def serve(self, listener: _socket.socket) -> None:
        while True:
            await loop.wait(read=(listener.fileno(),))
            try:
                fd, address = listener._accept()  # type: ignore[attr-defined]
            except OSError:
                await loop.wait(until=monotonic() + 0.05)
                continue
            if len(self._unauthenticated) >= MAX_UNAUTHENTICATED:
                self._evict_one()
            self._unauthenticated[fd] = address[0], loop.Task(self._handle_connection(fd))

    def _evict_one(self) -> None:
        """Drop a connection from the address with the most, so that a flood cannot lock out a server."""
        hosts = [host for host, _ in self._unauthenticated.values()]
        busiest = max(hosts, key=hosts.count)
        fd = next(fd for fd, (host, _) in self._unauthenticated.items() if host == busiest)
        self._unauthenticated.pop(fd)[1].cancel()

    async def _handle_connection(self, fd: int) -> None:
        connection, authenticated = _socket.socket(fileno=fd), False
        try:
            connection.setblocking(False)
            for option in TCP_OPTIONS:
                connection.setsockopt(*option)
            authenticated = await self._authenticate(fd)
        except OSError:
            pass
        finally:
            self._unauthenticated.pop(fd, None)
            if not authenticated:
                connection.close()
        if authenticated:
            await Channel(connection.detach(), self._handlers).serve()

    async def _authenticate(self, fd: int) -> bool:
        deadline = monotonic() + _TIMEOUT
        nonces = await _read(fd, deadline), os.urandom(handshake.SIZE)
        os.write(fd, nonces[1] + handshake.proof(self._token, handshake.AGENT, *nonces))
        expected = handshake.proof(self._token, handshake.SERVER, *nonces)
        return _compare_digest(await _read(fd, deadline), expected)


async def _read(fd: int, deadline: float) -> bytes:
    data = b""
    while len(data) < handshake.SIZE:
        await loop.wait(read=(fd,), until=deadline)
        if monotonic() >= deadline or not (more := os.read(fd, handshake.SIZE - len(data))):
            raise ConnectionAbortedError
        data += more
    return data

"""TCP connections to the sandbox's own ports.

The first NOTE means connected. The second NOTE is the program's end of file, and END is the caller's. The
call ends when both sides have sent end of file.
"""

from __future__ import annotations

import _socket
import errno
import os
from time import monotonic

from sandlot.agent import loop, protocol
from sandlot.agent.channel import CallError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler

_LOOPBACK = ((_socket.AF_INET, b"127.0.0.1"), (_socket.AF_INET6, b"::1"))
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL, errno.ENETUNREACH)
_TIMEOUT = 30  # seconds, for a listener whose backlog is full


async def _dial(call: Call) -> None:
    connection = await _connect(call.request["port"])
    fd, sending, sent = connection.fileno(), True, loop.Condition()

    async def send() -> None:
        nonlocal sending
        try:
            while data := await call.receive():
                await loop.write(fd, data)
            connection.shutdown(_socket.SHUT_WR)
        except OSError:  # the program has disconnected, but its output must still be read
            pass
        sending = False
        sent.notify()

    sender = loop.Task(send())
    try:
        connection.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
        await call.send_note({})
        while data := await _read(connection):
            await call.send(data)
        await call.send_note({})
        while sending:
            await loop.wait(sent)
    finally:
        sender.cancel()
        connection.close()


async def _read(connection: _socket.socket) -> bytes:
    # Without this, a program that writes headers and body separately waits 40 ms for a delayed ACK.
    connection.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_QUICKACK, 1)
    await loop.wait(read=(connection.fileno(),))
    return await loop.read(connection.fileno(), protocol.CHUNK)


async def _connect(port: int) -> _socket.socket:
    for family, host in _LOOPBACK:
        try:
            return await _connect_to(family, host, port)
        except OSError as error:
            if error.errno != errno.ECONNREFUSED and error.errno not in _NO_IPV6:
                raise
    raise CallError("port_closed", f"the port is not open: nothing in the sandbox listens on {port}")


async def _connect_to(family: int, host: bytes, port: int) -> _socket.socket:
    connection = _socket.socket(family, _socket.SOCK_STREAM | _socket.SOCK_NONBLOCK)
    deadline = monotonic() + _TIMEOUT
    try:
        # A second connect returns the result, which on loopback is almost always immediate.
        connection.connect_ex((host, port))
        while (code := connection.connect_ex((host, port))) in (errno.EALREADY, errno.EINPROGRESS):
            if monotonic() > deadline:
                raise CallError("port_busy", f"the program on port {port} accepts no more connections")
            await loop.wait(write=(connection.fileno(),), until=deadline)
        if code not in (0, errno.EISCONN):
            raise OSError(code, os.strerror(code))
        if connection.getsockname()[1] == port:  # it connected to itself, with the free port as its source
            raise OSError(errno.ECONNREFUSED, "")
    except BaseException:
        connection.close()
        raise
    return connection


HANDLERS: dict[str, Handler] = {"dial": _dial}

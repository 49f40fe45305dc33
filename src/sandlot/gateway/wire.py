"""Sockets on the event loop: dialling, reading, writing, and joining two of them."""

import asyncio
import fcntl
import os
import select
import socket
import ssl
import struct
import sys
import termios
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import NoReturn, TypeVar

from sandlot.model.addresses import Address

T = TypeVar("T")

_CHUNK = 1 << 16
_PIPE = 1 << 20
_LOOK_EVERY = 60  # seconds


async def ready(*sockets: socket.socket, write: bool = False) -> None:
    """Until one of them is."""
    loop = asyncio.get_running_loop()
    add, remove = (loop.add_writer, loop.remove_writer) if write else (loop.add_reader, loop.remove_reader)
    event, fds = asyncio.Event(), [each.fileno() for each in sockets]
    for fd in fds:
        add(fd, event.set)
    try:
        await event.wait()
    finally:
        for fd in fds:
            remove(fd)


@contextmanager
def first_failure() -> Iterator[None]:
    """Around a task group, to raise what ended it as itself."""
    try:
        yield
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


class Wire:
    """A TCP connection, plain or TLS. Unless it ends in order, closing it resets it."""

    def __init__(self, connected: socket.socket) -> None:
        self.socket = connected
        connected.setblocking(False)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _LOOK_EVERY)
        self._linger(False)

    @classmethod
    async def dial(cls, address: Address, port: int) -> "Wire":
        wire = cls(socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6))
        try:
            with suppress(BlockingIOError):
                wire.socket.connect((str(address), port))
            await ready(wire.socket, write=True)
            wire.check()
        except BaseException:
            wire.close()
            raise
        return wire

    async def secure(self, context: ssl.SSLContext, name: str | None = None) -> None:
        """As the client of `name`, or with none as the server."""
        self.socket = context.wrap_socket(
            self.socket, server_side=not name, server_hostname=name, do_handshake_on_connect=False
        )
        await self._when_possible(self.socket.do_handshake)

    async def peek(self, more_than: int, most: int) -> bytes:
        """What waits to be read, once there is more than that or the other side has finished."""
        with suppress(BlockingIOError):
            if len(data := self.socket.recv(most, socket.MSG_PEEK)) > more_than:
                return data
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, more_than + 1)
        try:
            await ready(self.socket)
        finally:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
        return self.socket.recv(most, socket.MSG_PEEK)

    def has_news(self) -> bool:
        """Whether the other side has sent something, or finished. With TLS, this uses up a byte of it."""
        if not isinstance(self.socket, ssl.SSLSocket):  # a read would use up the error that tells of a reset
            poller = select.poll()
            poller.register(self.socket, select.POLLIN)
            return bool(poller.poll(0))
        try:
            self.socket.recv(1)
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        except OSError:
            pass
        return True

    async def receive(self, most: int = _CHUNK) -> bytes:
        await asyncio.sleep(0)  # or a fast sender would keep the loop to itself
        return await self._when_possible(lambda: self.socket.recv(most))

    async def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[await self._when_possible(lambda: self.socket.send(rest), write=True) :]  # noqa: B023

    def room(self) -> int:
        """About how much could be sent without waiting."""
        queued: int = struct.unpack("i", fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)))[0]
        return self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) * 3 // 4 - queued

    def finish(self) -> None:
        """Send no more. What was sent will arrive, even after `close`."""
        self._linger(True)
        if isinstance(self.socket, ssl.SSLSocket):
            with suppress(OSError):  # it sends close_notify, and would then wait for the other side's
                self.socket.unwrap()
        with suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_WR)

    async def part(self, last_words: bytes) -> None:
        """Closing with bytes unread is a reset, which could overtake these. So read on for a moment."""
        await self.send(last_words)
        self.finish()
        with suppress(OSError):
            async with asyncio.timeout(1):
                while await self.receive():
                    pass

    def check(self) -> None:
        if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))

    async def watch(self) -> NoReturn:
        """While nothing reads from it, only this notices that the other side is gone."""
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            self.check()

    def close(self) -> None:
        self.socket.close()

    def _linger(self, on: bool) -> None:
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", not on, 0))

    async def _when_possible(self, call: Callable[[], T], write: bool = False) -> T:
        while True:
            try:
                return call()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                wanted = (
                    write if isinstance(error, BlockingIOError) else isinstance(error, ssl.SSLWantWriteError)
                )
            await ready(self.socket, write=wanted)


async def join(one: Wire, other: Wire) -> None:
    """Carry bytes both ways until both sides have finished."""
    finished = []

    async def carry(source: Wire, sink: Wire) -> None:
        await pour(source, sink)
        sink.finish()
        finished.append(source)
        if len(finished) < len(ways):
            await source.watch()
        for way in ways:
            way.cancel()

    with first_failure():
        async with asyncio.TaskGroup() as group:
            ways = group.create_task(carry(one, other)), group.create_task(carry(other, one))


async def pour(source: Wire, sink: Wire, count: int = sys.maxsize) -> int:
    """Carry so many bytes one way. Returns how many of them were missing when the source finished."""
    plain = not any(isinstance(wire.socket, ssl.SSLSocket) for wire in (source, sink))
    while count:
        if plain:
            moved = await _splice(source, sink, min(count, _PIPE))
        else:
            await sink.send(data := await source.receive(min(count, _CHUNK)))
            moved = len(data)
        if not moved:
            break
        count -= moved
    return count


async def _splice(source: Wire, sink: Wire, most: int) -> int:
    """What the sink has room for stays in the kernel. The pipe is shared, so it is empty at every await."""
    reader, writer = _pipe()
    while True:
        await ready(source.socket)
        with suppress(BlockingIOError):
            size = min(most, max(sink.room(), _CHUNK))
            held = moved = os.splice(source.socket.fileno(), writer, size, flags=os.SPLICE_F_NONBLOCK)
            break
    try:
        with suppress(BlockingIOError):
            while held:
                held -= os.splice(reader, sink.socket.fileno(), held, flags=os.SPLICE_F_NONBLOCK)
    finally:
        rest = os.read(reader, held) if held else b""
    await sink.send(rest)
    return moved


@cache
def _pipe() -> tuple[int, int]:
    reader, writer = os.pipe()
    with suppress(OSError):  # a smaller one is only slower
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, _PIPE)
    return reader, writer

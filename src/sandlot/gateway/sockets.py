"""Non-blocking sockets on the event loop: connect, read, write and relay."""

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
_PIPE_SIZE = 1 << 20
_KEEPALIVE_INTERVAL = 60  # seconds


async def wait_ready(*sockets: socket.socket, write: bool = False) -> None:
    """Wait until any of the sockets is readable, or writable with `write`."""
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
def unwrap_exception_group() -> Iterator[None]:
    """Re-raise the first exception of a task group without its ExceptionGroup."""
    try:
        yield
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


class TcpStream:
    """A TCP connection, plain or TLS. `close` sends a reset unless `shutdown_write` was called."""

    def __init__(self, connected: socket.socket) -> None:
        self.socket = connected
        connected.setblocking(False)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _KEEPALIVE_INTERVAL)
        self._set_linger(False)

    @classmethod
    async def dial(cls, address: Address, port: int) -> "TcpStream":
        stream = cls(socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6))
        try:
            with suppress(BlockingIOError):
                stream.socket.connect((str(address), port))
            await wait_ready(stream.socket, write=True)
            stream.raise_pending_error()
        except BaseException:
            stream.close()
            raise
        return stream

    async def start_tls(self, context: ssl.SSLContext, name: str | None = None) -> None:
        """Start TLS as a client of `name`, or as the server if `name` is None."""
        self.socket = context.wrap_socket(
            self.socket, server_side=not name, server_hostname=name, do_handshake_on_connect=False
        )
        await self._retry_when_ready(self.socket.do_handshake)

    async def peek(self, more_than: int, max_bytes: int) -> bytes:
        """Return pending data without consuming it, once there are over `more_than` bytes or EOF."""
        with suppress(BlockingIOError):
            if len(data := self.socket.recv(max_bytes, socket.MSG_PEEK)) > more_than:
                return data
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, more_than + 1)
        try:
            await wait_ready(self.socket)
        finally:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
        return self.socket.recv(max_bytes, socket.MSG_PEEK)

    def is_readable(self) -> bool:
        """Whether data or EOF is pending. With TLS, this consumes one byte."""
        if not isinstance(self.socket, ssl.SSLSocket):  # a read would clear the error that reports a reset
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

    async def receive(self, max_bytes: int = _CHUNK) -> bytes:
        await asyncio.sleep(0)  # otherwise a fast sender would starve other tasks
        return await self._retry_when_ready(lambda: self.socket.recv(max_bytes))

    async def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[await self._retry_when_ready(lambda: self.socket.send(rest), write=True) :]  # noqa: B023

    def send_buffer_space(self) -> int:
        """Estimate how many bytes can be sent without blocking."""
        queued: int = struct.unpack("i", fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)))[0]
        return self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) * 3 // 4 - queued

    def shutdown_write(self) -> None:
        """Half-close the connection. Data already sent is delivered, even after `close`."""
        self._set_linger(True)
        if isinstance(self.socket, ssl.SSLSocket):
            with suppress(OSError):  # it sends close_notify, and would then wait for the other side's
                self.socket.unwrap()
        with suppress(OSError):
            socket.socket.shutdown(self.socket, socket.SHUT_WR)

    async def send_and_drain(self, data: bytes) -> None:
        """Send final data, then read briefly.

        Closing with unread data sends a reset that could discard it.
        """
        await self.send(data)
        self.shutdown_write()
        with suppress(OSError):
            async with asyncio.timeout(1):
                while await self.receive():
                    pass

    def raise_pending_error(self) -> None:
        if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))

    async def watch_for_error(self) -> NoReturn:
        """Poll for socket errors. While nothing reads, only this detects that the peer is gone."""
        while True:
            await asyncio.sleep(_KEEPALIVE_INTERVAL)
            self.raise_pending_error()

    def close(self) -> None:
        self.socket.close()

    def _set_linger(self, on: bool) -> None:
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", not on, 0))

    async def _retry_when_ready(self, call: Callable[[], T], write: bool = False) -> T:
        while True:
            try:
                return call()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                wants_write = (
                    write if isinstance(error, BlockingIOError) else isinstance(error, ssl.SSLWantWriteError)
                )
            await wait_ready(self.socket, write=wants_write)


async def relay_both_ways(first: TcpStream, second: TcpStream) -> None:
    """Copy bytes in both directions until both sides reach EOF."""
    finished = []

    async def relay(source: TcpStream, sink: TcpStream) -> None:
        await copy_stream(source, sink)
        sink.shutdown_write()
        finished.append(source)
        if len(finished) < len(tasks):
            await source.watch_for_error()
        for task in tasks:
            task.cancel()

    with unwrap_exception_group():
        async with asyncio.TaskGroup() as group:
            tasks = group.create_task(relay(first, second)), group.create_task(relay(second, first))


async def copy_stream(source: TcpStream, sink: TcpStream, count: int = sys.maxsize) -> int:
    """Copy `count` bytes. Return how many were still missing when the source reached EOF."""
    plain = not any(isinstance(stream.socket, ssl.SSLSocket) for stream in (source, sink))
    while count:
        if plain:
            moved = await _splice(source, sink, min(count, _PIPE_SIZE))
        else:
            await sink.send(data := await source.receive(min(count, _CHUNK)))
            moved = len(data)
        if not moved:
            break
        count -= moved
    return count


async def _splice(source: TcpStream, sink: TcpStream, max_bytes: int) -> int:
    """Move as much as the sink can take with splice(2). The pipe is shared, so it is empty at each await."""
    reader, writer = _pipe()
    while True:
        await wait_ready(source.socket)
        with suppress(BlockingIOError):
            size = min(max_bytes, max(sink.send_buffer_space(), _CHUNK))
            in_pipe = moved = os.splice(source.socket.fileno(), writer, size, flags=os.SPLICE_F_NONBLOCK)
            break
    try:
        with suppress(BlockingIOError):
            while in_pipe:
                in_pipe -= os.splice(reader, sink.socket.fileno(), in_pipe, flags=os.SPLICE_F_NONBLOCK)
    finally:
        rest = os.read(reader, in_pipe) if in_pipe else b""
    await sink.send(rest)
    return moved


@cache
def _pipe() -> tuple[int, int]:
    reader, writer = os.pipe()
    with suppress(OSError):  # a smaller pipe is only slower
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
    return reader, writer

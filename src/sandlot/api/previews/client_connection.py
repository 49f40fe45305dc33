"""Client connections, and the TCP server that accepts them."""

import asyncio
import logging
import socket
import ssl
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Self, cast

from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

_HIGH_WATER = 128 << 10
_LINGER = 2  # seconds
_BACKLOG = 2048
# TCP keepalive detects a dead client in two minutes. Otherwise it would keep its sandbox active forever.
_KEEPALIVE = ((socket.TCP_KEEPIDLE, 60), (socket.TCP_KEEPINTVL, 15), (socket.TCP_KEEPCNT, 4))


class ClientConnection(asyncio.Protocol):
    """A client's connection. Its handler runs as a task, which is cancelled when the client disconnects."""

    def __init__(self, handle: "Handler", tasks: set[asyncio.Task[None]], half_close: bool) -> None:
        self.half_close = half_close  # if false, EOF from the client counts as a disconnect
        self._handle = handle
        self._tasks = tasks
        self._buffer = bytearray()
        self._eof = False
        self._readable = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    async def read(self) -> bytes:
        while not self._buffer and not self._eof:
            self._readable.clear()
            await self._readable.wait()
        data = bytes(self._buffer)
        self._buffer.clear()
        if len(data) > _HIGH_WATER and not self._eof:
            self._transport.resume_reading()
        return data

    async def write(self, data: bytes) -> None:
        if self._transport.is_closing():
            raise ConnectionResetError
        self._transport.write(data)
        await self._writable.wait()

    async def write_eof(self) -> None:
        if self._transport.can_write_eof() and not self._transport.is_closing():
            self._transport.write_eof()
        else:  # TLS
            self._transport.close()

    async def linger(self) -> None:
        """Drain input before closing.

        Closing with unread data sends a reset, which can discard the response.
        """
        await self.write_eof()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER):
                while await self.read():
                    pass

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.address: str = (transport.get_extra_info("peername") or ("unknown",))[0]
        self._task = asyncio.create_task(self._run())
        self._tasks.add(self._task)
        self._task.add_done_callback(self._tasks.discard)

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self._readable.set()
        if len(self._buffer) > _HIGH_WATER:
            self._transport.pause_reading()

    def eof_received(self) -> bool:
        self._eof = True
        self._readable.set()
        return self.half_close and self._transport.can_write_eof()

    def connection_lost(self, exc: Exception | None) -> None:
        self.eof_received()
        self._writable.set()
        if self.half_close and not exc and not self._task.done():  # allow time to forward buffered data
            asyncio.get_running_loop().call_later(_LINGER, self._task.cancel)
        else:
            self._task.cancel()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    async def _run(self) -> None:
        try:
            await self._handle(self)
        except BaseException as error:
            self._reset()
            if not isinstance(error, Exception):
                raise
            if not isinstance(error, SandlotError | ConnectionError):
                log.exception("a preview or published port connection failed")
        else:
            self._transport.close()

    def _reset(self) -> None:
        """Abort with a TCP reset, so that a partial response does not look complete."""
        if not self._transport.is_closing():
            with suppress(OSError):
                raw = self._transport.get_extra_info("socket")
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()


Handler = Callable[[ClientConnection], Awaitable[None]]


class TcpServer:
    """A listening socket and its open connections."""

    def __init__(self, server: asyncio.Server, tasks: set[asyncio.Task[None]]) -> None:
        self._server = server
        self._tasks = tasks

    @classmethod
    async def open(
        cls, listener: socket.socket, handle: Handler, *, half_close: bool, tls: ssl.SSLContext | None = None
    ) -> Self:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # each connection inherits these
        for option, value in _KEEPALIVE:
            listener.setsockopt(socket.IPPROTO_TCP, option, value)
        tasks: set[asyncio.Task[None]] = set()
        server = await asyncio.get_running_loop().create_server(
            lambda: ClientConnection(handle, tasks, half_close), sock=listener, ssl=tls, backlog=_BACKLOG
        )
        return cls(server, tasks)

    def close(self) -> None:
        self._server.close()
        for task in self._tasks:
            task.cancel()

    async def aclose(self) -> None:
        self.close()
        await asyncio.gather(*self._tasks, return_exceptions=True)

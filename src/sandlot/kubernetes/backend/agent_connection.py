"""The connection to one Pod's agent. It connects on first use, and reconnects after a failure."""

import asyncio
import hmac
import secrets
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine
from copy import copy
from functools import partial
from typing import Any, cast

from sandlot.agent import handshake, tcp_listener
from sandlot.backends.agent_connection import AgentConnection, Stream, stopped_error
from sandlot.model.errors import SandlotError, Unavailable

_TIMEOUT = 20  # seconds that a call waits for a connection
_CONNECT_TIMEOUT = 3
_HANDSHAKE_TIMEOUT = 15

AddressLookup = Callable[[], Awaitable[tuple[str, int]]]  # raises NotRunning once the Pod has ended


class ReconnectingConnection:
    def __init__(self, token: bytes, lookup_address: AddressLookup) -> None:
        self.closed = asyncio.Event()
        self._token = token
        self._lookup_address = lookup_address
        self._connection: _BufferedConnection | None = None
        self._ever_connected = False
        self._tasks: set[asyncio.Task[None]] = set()

    def call(self, op: str, **request: Any) -> Stream:
        if self.closed.is_set():
            raise stopped_error()
        return self._ensure_connection().call(op, **request)

    async def wait_for_hello(self) -> None:
        """Wait until the agent is connected, or raise the connection error."""
        connection = self._ensure_connection()
        if not await connection.wait_for_hello():
            raise connection.make_error()

    def close(self) -> None:
        """Close permanently, because the Pod has ended or the server is shutting down."""
        self.closed.set()
        for task in self._tasks:
            task.cancel()
        if self._connection:
            self._connection.close()

    async def wait_closed(self) -> None:
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._connection:
            await self._connection.closed.wait()

    def _ensure_connection(self) -> "_BufferedConnection":
        if not self._connection or self._connection.closed.is_set():
            self._connection = connection = _BufferedConnection(self._on_disconnect)
            self._spawn_for(connection, self._connect_with_retry(connection))
        return self._connection

    def _spawn_for(self, connection: "_BufferedConnection", work: Coroutine[Any, Any, None]) -> None:
        def done(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if task.cancelled():
                connection.fail(stopped_error())
            elif error := task.exception():
                connection.fail(
                    error if isinstance(error, SandlotError) else _connection_lost_error(repr(error))
                )

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(done)

    async def _connect_with_retry(self, connection: "_BufferedConnection") -> None:
        deadline, delay = time.monotonic() + _TIMEOUT, 0.02
        while True:
            try:
                sock = await self._open_socket()
                break
            except OSError as error:
                if self._ever_connected and isinstance(error, ConnectionRefusedError):
                    raise stopped_error() from None
                if time.monotonic() > deadline:
                    raise _connection_lost_error(str(error) or "the connection timed out") from None
            await asyncio.sleep(delay := min(2 * delay, 0.5))
        self._ever_connected = True
        try:
            await asyncio.get_running_loop().create_connection(lambda: connection, sock=sock)
        except BaseException:
            sock.close()
            raise

    def _on_disconnect(self, connection: "_BufferedConnection") -> None:
        if self._connection is connection:
            self._connection = None
        if self.closed.is_set() or not connection.busy:
            connection.fail(stopped_error())
        else:
            self._spawn_for(connection, self._diagnose_disconnect())

    async def _diagnose_disconnect(self) -> None:
        """Raise the error for interrupted calls: either the agent ended, or only the connection did."""
        for delay in 0.1, 0.5, 2:
            try:
                (await self._open_socket()).close()
                break
            except ConnectionRefusedError:
                raise stopped_error() from None
            except OSError:  # a dying Pod disconnects or goes silent before the cluster reports it
                await asyncio.sleep(delay)
        raise _connection_lost_error("the connection broke during the call")

    async def _open_socket(self) -> socket.socket:
        loop, (host, port) = asyncio.get_running_loop(), await self._lookup_address()
        sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        try:
            sock.setblocking(False)
            # Keepalives detect a silent peer only while there is no data to send.
            for option in *tcp_listener.TCP_OPTIONS, (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 60_000):
                sock.setsockopt(*option)
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                await loop.sock_connect(sock, (host, port))
            async with asyncio.timeout(_HANDSHAKE_TIMEOUT):
                await self._authenticate(sock)
        except BaseException:
            sock.close()
            raise
        return sock

    async def _authenticate(self, sock: socket.socket) -> None:
        loop, server_nonce, answer = asyncio.get_running_loop(), secrets.token_bytes(handshake.SIZE), b""
        await loop.sock_sendall(sock, server_nonce)
        while missing := 2 * handshake.SIZE - len(answer):
            if not (data := await loop.sock_recv(sock, missing)):
                raise ConnectionResetError("the agent closed the connection")
            answer += data
        agent_nonce, proof = answer[: handshake.SIZE], answer[handshake.SIZE :]
        if not hmac.compare_digest(
            proof, handshake.proof(self._token, handshake.AGENT, server_nonce, agent_nonce)
        ):
            raise PermissionError("the process at the Pod's address does not know its token")
        await loop.sock_sendall(
            sock, handshake.proof(self._token, handshake.SERVER, server_nonce, agent_nonce)
        )


class _BufferTransport:
    """Buffers writes until the real transport exists. Each call's flow-control credit bounds the buffer."""

    def __init__(self) -> None:
        self.frames: list[bytes] = []
        self.write = self.frames.append

    def is_closing(self) -> bool:
        return False

    def abort(self) -> None:
        pass


class _BufferedConnection(AgentConnection):
    """Accepts calls before it is connected, and fails them only when `fail` gives the reason."""

    def __init__(self, on_disconnect: Callable[["_BufferedConnection"], None]) -> None:
        super().__init__(on_close=lambda: None)
        self._on_disconnect = on_disconnect
        self._buffer = _BufferTransport()
        self._transport = cast(asyncio.Transport, self._buffer)

    @property
    def busy(self) -> bool:
        return bool(self._streams) or not self._hello_received.is_set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._transport.write(b"".join(self._buffer.frames))
        self._buffer.frames.clear()

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_disconnect(self)

    def fail(self, error: SandlotError) -> None:
        if not self.closed.is_set():
            self.make_error = partial(copy, error)
            super().connection_lost(None)


def _connection_lost_error(reason: str) -> Unavailable:
    error = Unavailable(f"the server cannot connect to the sandbox: {reason}. Try again.", code="link_lost")
    error.retry_after = 1
    return error

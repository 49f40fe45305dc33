"""The server's end of the connection to an agent. `sandlot.agent.protocol` describes the protocol.

The agent is not trusted: an invalid frame, or one that exceeds its stream's credit, closes the connection.
"""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterable, Callable
from typing import Any, Self, cast

from pydantic_core import from_json, to_json

from sandlot.agent import protocol
from sandlot.model.errors import NotRunning, SandboxFault, SandlotError

log = logging.getLogger(__name__)


def stopped_error() -> NotRunning:
    return NotRunning("the sandbox stopped during this call. Start it and try again.")


class AgentConnection(asyncio.Protocol):
    def __init__(self, on_close: Callable[[], None]) -> None:
        self.closed = asyncio.Event()
        # Raised by calls that a disconnect interrupts.
        self.make_error: Callable[[], SandlotError] = stopped_error
        self._on_close = on_close
        self._hello_received = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()
        self._decoder = protocol.Decoder()
        self._streams: dict[int, Stream] = {}
        self._last_stream = 0

    async def wait_for_hello(self) -> bool:
        """Wait for the agent's first frame. Return False if the connection closed first."""
        await self._hello_received.wait()
        return not self.closed.is_set()

    def call(self, op: str, **request: Any) -> "Stream":
        """Start a call. Use the result in a `with` block, which cancels an unfinished call on exit."""
        if self.closed.is_set():
            raise stopped_error()
        if not self._writable.is_set() and self._transport.get_write_buffer_size() > 8 * protocol.MAX_PAYLOAD:
            raise SandboxFault("the sandbox's agent is not reading. Stop and start the sandbox.")
        self._last_stream = self._last_stream % 0xFFFFFFFF + 1
        stream = self._streams[self._last_stream] = Stream(self, self._last_stream)
        self.send_frame(protocol.OPEN, self._last_stream, to_json({"op": op, **request}))
        return stream

    def send_frame(self, kind: int, stream: int, payload: bytes = b"") -> None:
        if not self._transport.is_closing():
            self._transport.write(protocol.frame(kind, stream, payload))

    def cancel(self, stream: int) -> None:
        if self._streams.pop(stream, None):
            self.send_frame(protocol.CANCEL, stream)

    async def wait_writable(self) -> None:
        await self._writable.wait()

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        for event in self.closed, self._hello_received, self._writable:
            event.set()
        for stream in self._streams.values():
            stream.end()
        self._streams.clear()
        self._on_close()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        try:
            for kind, number, payload in self._decoder.feed(data):
                if not self._hello_received.is_set():
                    self._check_hello(kind, payload)
                elif not 0 < number <= self._last_stream:
                    raise protocol.ProtocolError("a frame for a call that was never made")
                elif stream := self._streams.get(number):
                    stream.deliver(kind, payload)
                    if kind in (protocol.RESULT, protocol.ERROR):
                        del self._streams[number]
        except (protocol.ProtocolError, ValueError) as error:
            log.warning("dropping an agent that broke the protocol: %s", error)
            self.close()

    def _check_hello(self, kind: int, payload: bytes) -> None:
        hello = from_json(payload) if kind == protocol.HELLO else None
        if not isinstance(hello, dict) or hello.get("version") != protocol.VERSION:
            raise protocol.ProtocolError(f"no HELLO frame of version {protocol.VERSION}")
        self._hello_received.set()


class Stream:
    def __init__(self, connection: AgentConnection, number: int) -> None:
        self._connection = connection
        self._number = number
        self._inbox: deque[tuple[int, bytes]] = deque()
        self._frame_arrived = asyncio.Event()
        self._credit_granted = asyncio.Event()
        self._ended = False
        self._credit = protocol.WINDOW
        self._peer_credit = protocol.WINDOW
        self._consumed = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.cancel(self._number)

    async def receive(self) -> tuple[int, bytes]:
        """The next frame: DATA or NOTE, or the RESULT or ERROR that ends the call."""
        while not self._inbox:
            if self._ended:
                raise self._connection.make_error()
            self._frame_arrived.clear()
            await self._frame_arrived.wait()
        kind, payload = self._inbox.popleft()
        self._consumed += protocol.credit_cost(payload)
        if self._consumed >= protocol.WINDOW // 4 and not self._ended:
            self._peer_credit += self._consumed
            self._connection.send_frame(
                protocol.CREDIT, self._number, protocol.CREDIT_AMOUNT.pack(self._consumed)
            )
            self._consumed = 0
        return kind, payload

    async def send(self, data: bytes) -> bool:
        """Send data. Return False if the call has ended; `receive` then returns its outcome."""
        for start in range(0, len(data), protocol.CHUNK):
            while self._credit <= 0 and not self._ended:
                self._credit_granted.clear()
                await self._credit_granted.wait()
            await self._connection.wait_writable()
            if self._ended:
                return False
            piece = data[start : start + protocol.CHUNK]
            self._credit -= protocol.credit_cost(piece)
            self._connection.send_frame(protocol.DATA, self._number, piece)
        return True

    async def send_all(self, source: AsyncIterable[bytes]) -> None:
        async for data in source:
            if not await self.send(data):
                return
        self.send_end()

    def send_end(self) -> None:
        self._connection.send_frame(protocol.END, self._number)

    @property
    def idle(self) -> bool:
        """Whether the call is still open and has no unread frames."""
        return not self._ended and not self._inbox

    def cancel(self) -> None:
        """Cancel the call, discard unread frames and wake all waiters."""
        self._connection.cancel(self._number)
        self._inbox.clear()
        self.end()

    def deliver(self, kind: int, payload: bytes) -> None:
        if kind == protocol.CREDIT and len(payload) == protocol.CREDIT_AMOUNT.size:
            self._credit += protocol.CREDIT_AMOUNT.unpack(payload)[0]
            self._credit_granted.set()
            return
        if kind in (protocol.RESULT, protocol.ERROR):
            self.end()
        elif kind not in (protocol.DATA, protocol.NOTE) or self._peer_credit <= 0:
            raise protocol.ProtocolError(f"a frame of kind {kind} with {self._peer_credit} bytes of credit")
        self._peer_credit -= protocol.credit_cost(payload)
        self._inbox.append((kind, payload))
        self._frame_arrived.set()

    def end(self) -> None:
        self._ended = True
        self._frame_arrived.set()
        self._credit_granted.set()

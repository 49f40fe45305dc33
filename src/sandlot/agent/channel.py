"""The agent's end of the connection to the server: one task for each call."""

from __future__ import annotations

import errno
import os

from sandlot.agent import codec, loop, protocol

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable
    from typing import Any

    Message = dict[str, Any]
    Handler = Callable[["Call"], Awaitable[Message | None]]

# The read size, except in bulk transfers: a larger buffer needs an mmap for each read.
_SMALL_READ = 32 << 10


class CallError(Exception):
    """An error that is returned to the caller. An OSError is returned with its errno name as the code."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def error_reply(error: Exception) -> Message:
    if isinstance(error, CallError):
        return {"code": error.code, "message": str(error)}
    if isinstance(error, OSError) and error.errno:
        subject = f"{error.filename}: " if isinstance(error.filename, str) else ""
        return {"code": errno.errorcode.get(error.errno, "EIO"), "message": f"{subject}{error.strerror}"}
    return {"code": "internal", "message": repr(error)}


class Call:
    def __init__(self, channel: Channel, stream: int, request: Message) -> None:
        self.request = request
        self._channel = channel
        self._stream = stream
        self._credit = protocol.WINDOW
        self._consumed = 0
        self._inbox: list[bytes] = []
        self._ended = False
        self._changed = loop.Condition()

    async def send(self, data: bytes, kind: int = protocol.DATA) -> None:
        while self._credit <= 0:
            await loop.wait(self._changed)
        self._credit -= protocol.credit_cost(data)
        self._channel.send_frame(kind, self._stream, data)

    async def send_note(self, message: Message) -> None:
        await self.send(codec.dumps(message), protocol.NOTE)

    async def receive(self) -> bytes:
        """Return the caller's next bytes, or b"" at the end of its input."""
        while not self._inbox:
            if self._ended:
                return b""
            await loop.wait(self._changed)
        data = self._inbox.pop(0)
        self._consumed += protocol.credit_cost(data)
        if self._consumed >= protocol.WINDOW // 4:
            self._channel.send_frame(
                protocol.CREDIT, self._stream, protocol.CREDIT_AMOUNT.pack(self._consumed)
            )
            self._consumed = 0
        return data

    def deliver(self, kind: int, payload: bytes) -> None:
        if kind == protocol.DATA:
            self._inbox.append(payload)
        elif kind == protocol.END:
            self._ended = True
        elif kind == protocol.CREDIT:
            self._credit += protocol.CREDIT_AMOUNT.unpack(payload)[0]
        self._changed.notify()


class Channel:
    """Serves one connection until it closes, and then cancels the calls that it carried."""

    def __init__(self, fd: int, handlers: dict[str, Handler], out: int | None = None) -> None:
        """Takes ownership of `fd`. If `out` is given, replies go there, and it is left open."""
        self._fd = fd
        self._out = fd if out is None else out
        self._handlers = handlers
        self._calls: dict[int, tuple[Call, loop.Task]] = {}
        self._outbox: list[bytes] = []
        self._outbox_ready = loop.Condition()

    def send_frame(self, kind: int, stream: int, payload: bytes) -> None:
        self._outbox.append(protocol.frame(kind, stream, payload))
        self._outbox_ready.notify()

    async def serve(self) -> None:
        self.send_frame(protocol.HELLO, 0, codec.dumps({"version": protocol.VERSION}))
        writer = loop.Task(self._write())
        decoder = protocol.Decoder()
        data = b""
        try:
            while True:
                await loop.wait(read=(self._fd,))
                data = await loop.read(
                    self._fd, _SMALL_READ if len(data) < _SMALL_READ else 2 * protocol.CHUNK
                )
                if not data:
                    break
                for frame in decoder.feed(data):
                    self._dispatch(*frame)
        except OSError:
            pass
        finally:
            writer.cancel()
            for _, task in self._calls.values():
                task.cancel()
            os.close(self._fd)

    async def _write(self) -> None:
        while True:
            while not self._outbox:
                await loop.wait(self._outbox_ready)
            data = b"".join(self._outbox)
            self._outbox.clear()
            try:
                await loop.write(self._out, data)
            except OSError:
                return

    def _dispatch(self, kind: int, stream: int, payload: bytes) -> None:
        if kind == protocol.OPEN:
            call = Call(self, stream, codec.loads(payload))
            self._calls[stream] = call, loop.Task(self._handle_call(stream, call))
        elif stream in self._calls:
            if kind == protocol.CANCEL:
                self._calls.pop(stream)[1].cancel()
            else:
                self._calls[stream][0].deliver(kind, payload)

    async def _handle_call(self, stream: int, call: Call) -> None:
        try:
            handler = self._handlers.get(call.request["op"])
            if handler is None:
                raise CallError("unknown_op", f"this sandbox's agent cannot {call.request['op']}")
            self.send_frame(protocol.RESULT, stream, codec.dumps(await handler(call) or {}))
        except Exception as error:
            self.send_frame(protocol.ERROR, stream, codec.dumps(error_reply(error)))
        finally:
            self._calls.pop(stream, None)

"""Terminals, over a WebSocket."""

import struct
from collections.abc import AsyncGenerator, Mapping
from typing import Any

from sandlot.sdk.errors import ConnectionFailed, NotRunning
from sandlot.sdk.twins import M, Stream, twin
from sandlot.sdk.wire import Socket, Wire, segment

_INPUT, _OUTPUT, _RESIZE, _EXIT = (bytes([kind]) for kind in range(1, 5))
_MAX_MESSAGE = 1 << 20
_FAULT = 1011  # the close code that the server gives its reason with


class Terminal(Stream[M, bytes]):
    """Iterating gives what the terminal shows, until its program ends. Closing only detaches."""

    def __init__(self, wire: Wire[M], sandbox: str, session: str, params: Mapping[str, Any]) -> None:
        super().__init__(wire, self._screen(f"{sandbox}/sessions/{segment(session)}", params))
        self._socket: Socket | None = None
        self.session = session
        self.exit_code: int | None = None

    async def _screen(self, path: str, params: Mapping[str, Any]) -> AsyncGenerator[bytes | None]:
        from websockets.exceptions import ConnectionClosed

        async with self._wire.socket(path, params) as self._socket:
            yield None
            try:
                while self.exit_code is None:
                    message = await self._socket.recv()
                    if isinstance(message, bytes) and message[:1] == _OUTPUT:
                        yield message[1:]
                    elif isinstance(message, bytes) and message[:1] == _EXIT:
                        self.exit_code = int.from_bytes(message[1:], signed=True)
            except ConnectionClosed as closed:
                if closed.rcvd and closed.rcvd.code == _FAULT:
                    raise NotRunning(closed.rcvd.reason) from None
                raise

    async def _put(self, message: bytes) -> None:
        from websockets.exceptions import ConnectionClosed

        await self._open()
        try:
            if self._socket:
                return await self._socket.send(message)
        except ConnectionClosed:
            pass
        raise ConnectionFailed("the terminal is closed.")

    @twin
    async def send(self, keys: str | bytes) -> None:
        data = keys.encode() if isinstance(keys, str) else keys
        for start in range(0, len(data), _MAX_MESSAGE):
            await self._put(_INPUT + data[start : start + _MAX_MESSAGE])

    @twin
    async def resize(self, cols: int, rows: int) -> None:
        await self._put(_RESIZE + struct.pack("!HH", cols, rows))

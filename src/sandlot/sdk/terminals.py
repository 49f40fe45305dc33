"""Terminals, over a WebSocket."""

import struct
from collections.abc import AsyncGenerator, Mapping
from typing import Any

from sandlot.sdk.channels import Channel, messages
from sandlot.sdk.errors import NotRunning
from sandlot.sdk.twins import M, twin
from sandlot.sdk.wire import Wire, segment

_INPUT, _OUTPUT, _RESIZE, _EXIT = (bytes([kind]) for kind in range(1, 5))
_FAULT = 1011  # the close code that the server gives its reason with


class Terminal(Channel[M]):
    """Iterating gives what the terminal shows, until its program ends. Closing only detaches."""

    def __init__(self, wire: Wire[M], sandbox: str, session: str, params: Mapping[str, Any]) -> None:
        super().__init__(wire, self._screen(f"{sandbox}/sessions/{segment(session)}", params))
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

    @twin
    async def send(self, keys: str | bytes) -> None:
        for message in messages(keys):
            await self._put(_INPUT + message)

    @twin
    async def resize(self, cols: int, rows: int) -> None:
        await self._put(_RESIZE + struct.pack("!HH", cols, rows))

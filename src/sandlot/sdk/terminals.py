"""Terminals, over a WebSocket."""

import struct
from collections.abc import AsyncGenerator, Mapping
from typing import Any

from sandlot.sdk.channels import Channel, split_messages
from sandlot.sdk.errors import NotRunning
from sandlot.sdk.http import Transport, path_segment
from sandlot.sdk.sync_and_async import M, sync_or_async

_INPUT, _OUTPUT, _RESIZE, _EXIT = (bytes([kind]) for kind in range(1, 5))
_ERROR_CLOSE_CODE = 1011  # the WebSocket close code whose reason holds the server's error


class Terminal(Channel[M]):
    """An interactive terminal. Iterate to receive its output until the program exits.

    Closing it only detaches: the program keeps running.

    Attributes:
        session: The session's name. Pass it to `Sandbox.terminal` to reattach.
        exit_code: The program's exit code, or None until it exits.
    """

    def __init__(self, wire: Transport[M], sandbox: str, session: str, params: Mapping[str, Any]) -> None:
        super().__init__(wire, self._receive(f"{sandbox}/sessions/{path_segment(session)}", params))
        self.session = session
        self.exit_code: int | None = None

    async def _receive(self, path: str, params: Mapping[str, Any]) -> AsyncGenerator[bytes | None]:
        from websockets.exceptions import ConnectionClosed

        async with self._http.socket(path, params) as self._socket:
            yield None
            try:
                while self.exit_code is None:
                    message = await self._socket.recv()
                    if isinstance(message, bytes) and message[:1] == _OUTPUT:
                        yield message[1:]
                    elif isinstance(message, bytes) and message[:1] == _EXIT:
                        self.exit_code = int.from_bytes(message[1:], signed=True)
            except ConnectionClosed as closed:
                if closed.rcvd and closed.rcvd.code == _ERROR_CLOSE_CODE:
                    raise NotRunning(closed.rcvd.reason) from None
                raise

    @sync_or_async
    async def send(self, keys: str | bytes) -> None:
        """Send keystrokes.

        Args:
            keys: Text or bytes.
        """
        for message in split_messages(keys):
            await self._send_message(_INPUT + message)

    @sync_or_async
    async def resize(self, cols: int, rows: int) -> None:
        """Resize the terminal.

        Args:
            cols: The width, in columns.
            rows: The height, in rows.
        """
        await self._send_message(_RESIZE + struct.pack("!HH", cols, rows))

"""A two-way byte stream over a WebSocket, used by terminals and tunnels."""

from collections.abc import AsyncGenerator, Iterator

from sandlot.sdk.errors import ConnectionFailed
from sandlot.sdk.http import Socket, Transport
from sandlot.sdk.sync_and_async import M, Stream

_MAX_MESSAGE = 1 << 20


class Channel(Stream[M, bytes]):
    """A two-way byte stream. One thread or task may send while another iterates."""

    def __init__(self, wire: Transport[M], items: AsyncGenerator[bytes | None]) -> None:
        super().__init__(wire, items)
        self._socket: Socket | None = None

    async def _send_message(self, message: bytes) -> None:
        from websockets.exceptions import ConnectionClosed

        await self._open()
        try:
            if self._socket:
                return await self._socket.send(message)
        except ConnectionClosed:
            pass
        raise ConnectionFailed("the connection is closed.")


def split_messages(data: str | bytes) -> Iterator[bytes]:
    whole = data.encode() if isinstance(data, str) else data
    return (whole[start : start + _MAX_MESSAGE] for start in range(0, len(whole), _MAX_MESSAGE))

"""Forwards requests that arrive at a preview host but are handled by this server's API."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from sandlot.api.previews import messages
from sandlot.api.previews.client_connection import ClientConnection
from sandlot.api.previews.messages import CHUNKED, LAST_CHUNK, HttpHead, HttpReader
from sandlot.model.errors import SandlotError

Connect = Callable[[], Awaitable[tuple[asyncio.StreamReader, asyncio.StreamWriter]]]


async def forward(
    request: HttpHead, requests: HttpReader, client: ClientConnection, connect: Connect
) -> None:
    """Forward one request and its response, with `Connection: close`."""
    headers = [(name, value) for _, name, value in request.end_to_end()] + [("Connection", "close")]
    chunked = request.length == CHUNKED
    headers.append(("Transfer-Encoding", "chunked") if chunked else ("Content-Length", str(request.length)))
    reader, writer = await connect()

    async def send_body() -> None:
        try:
            async for data in requests.body(request.length):
                writer.write(messages.encode_chunk(data) if chunked else data)
                await writer.drain()
            writer.write(LAST_CHUNK * chunked)
        except SandlotError:
            writer.transport.abort()
        except ConnectionError:  # the API responded without reading the whole body
            pass

    writer.write(messages.encode_request_head(request.method, request.target, headers))
    upload = asyncio.create_task(send_body())
    try:
        with suppress(ConnectionResetError):
            while data := await reader.read(1 << 16):
                await client.write(data)
    finally:
        upload.cancel()
        writer.transport.abort()
        await asyncio.wait([upload])

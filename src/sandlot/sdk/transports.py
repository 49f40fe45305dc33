"""The blocking and async I/O for `Transport`. This is the only code that is written once per mode."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import httpx2

from sandlot.sdk.http import Body, Socket, Transport
from sandlot.sdk.sync_and_async import Async, Sync

if TYPE_CHECKING:
    from websockets.sync.client import ClientConnection

T = TypeVar("T")


class BlockingTransport(Transport[Sync]):
    blocking = True
    _client: httpx2.Client | None = None

    async def _send(self, request: httpx2.Request) -> httpx2.Response:
        client = self._client = self._client or httpx2.Client(**self._client_options(request.url))
        return client.send(request, stream=True)

    async def _release(self, response: httpx2.Response) -> None:
        response.close()

    def _body(self, content: Body) -> Body:
        if not isinstance(content, Iterable):
            raise TypeError("an async iterable needs AsyncSandbox")
        return content

    @asynccontextmanager
    async def _connect(self, url: str, **options: Any) -> AsyncIterator[Socket]:
        from websockets.sync.client import connect

        with connect(url, **options) as connection:
            yield _BlockingSocket(connection)

    async def chunks(self, response: httpx2.Response) -> AsyncGenerator[bytes]:
        for data in response.iter_bytes():
            yield data

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()


class _BlockingSocket:
    def __init__(self, connection: "ClientConnection") -> None:
        self._connection = connection

    async def send(self, message: bytes) -> None:
        self._connection.send(message)

    async def recv(self) -> bytes | str:
        return self._connection.recv()


class AsyncTransport(Transport[Async]):
    blocking = False
    _client: httpx2.AsyncClient | None = None

    async def _send(self, request: httpx2.Request) -> httpx2.Response:
        self._client = self._client or httpx2.AsyncClient(**self._client_options(request.url))
        return await self._client.send(request, stream=True)

    async def _release(self, response: httpx2.Response) -> None:
        await response.aclose()

    def _body(self, content: Body) -> Body:
        return content if isinstance(content, bytes) else _to_async_iterator(content)

    def _connect(self, url: str, **options: Any) -> AbstractAsyncContextManager[Socket]:
        from websockets.asyncio.client import connect

        return connect(url, **options)

    async def chunks(self, response: httpx2.Response) -> AsyncGenerator[bytes]:
        async for data in response.aiter_bytes():
            yield data

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def offload(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.to_thread(work, *arguments)

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            await client.aclose()


async def _to_async_iterator(content: Iterable[bytes] | AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    if isinstance(content, AsyncIterable):
        async for data in content:
            yield data
    else:
        pieces = iter(content)
        while (piece := await asyncio.to_thread(next, pieces, None)) is not None:
            yield piece

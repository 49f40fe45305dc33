"""Streaming responses that stop and release their resources when the client disconnects."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import aclosing, asynccontextmanager
from urllib.parse import quote

from pydantic_core import to_json
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from sandlot.api.common.middleware import ErrorRenderer
from sandlot.model.errors import SandlotError

_HEARTBEAT_INTERVAL = 15  # seconds; proxies drop a connection that stays silent
_DISCONNECT_WATCH_DELAY = 0.01  # seconds; most blocks finish sooner and need no watcher task


@asynccontextmanager
async def cancel_on_disconnect(receive: Receive) -> AsyncIterator[None]:
    """Cancel the block if the client disconnects. Any unread request body is discarded."""

    async def watch() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        limit.reschedule(0)

    def start_watching() -> None:
        cancellers.append(asyncio.create_task(watch()).cancel)

    try:
        async with asyncio.timeout(None) as limit:
            cancellers: list[Callable[[], object]] = [
                asyncio.get_running_loop().call_later(_DISCONNECT_WATCH_DELAY, start_watching).cancel
            ]
            try:
                yield
            finally:
                cancellers[-1]()
    except TimeoutError:
        if limit.expired():
            raise ClientDisconnect from None
        raise


class StreamedResponse(Response):
    """Sends the status only with the first chunk, so an earlier error gets a normal error response."""

    def __init__(
        self,
        chunks: AsyncGenerator[bytes],
        media_type: str,
        headers: Mapping[str, str] | None = None,
        status: int = 200,
    ) -> None:
        self._chunks = chunks
        self.status_code, self.media_type, self.background = status, media_type, None
        # A browser must never render sandbox output as a page of this origin.
        self.init_headers(
            {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store", **(headers or {})}
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_chunk(data: bytes) -> None:
            await send({"type": "http.response.body", "body": data, "more_body": True})

        async with cancel_on_disconnect(receive), aclosing(self._chunks) as chunks:
            first = await anext(chunks, b"")
            await send(
                {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
            )
            await send_chunk(first)
            async with self._while_streaming(send):
                async for data in chunks:
                    await send_chunk(data)
        await send({"type": "http.response.body"})

    @asynccontextmanager
    async def _while_streaming(self, send: Send) -> AsyncIterator[None]:
        yield


class EventStream(StreamedResponse):
    """A stream of events built by `sse`. An error after the first event is sent as a final `error` event."""

    def __init__(self, events: AsyncGenerator[bytes], render_error: ErrorRenderer) -> None:
        super().__init__(events, "text/event-stream", {"X-Accel-Buffering": "no"})
        self._render_error = render_error

    @asynccontextmanager
    async def _while_streaming(self, send: Send) -> AsyncIterator[None]:
        async def send_heartbeats() -> None:
            while True:
                await asyncio.sleep(_HEARTBEAT_INTERVAL)
                await send({"type": "http.response.body", "body": SSE_COMMENT, "more_body": True})

        heartbeat_task = asyncio.create_task(send_heartbeats())
        try:
            yield
        except SandlotError as error:
            last = sse("error", self._render_error(error))
            await send({"type": "http.response.body", "body": last, "more_body": True})
        finally:
            heartbeat_task.cancel()


SSE_COMMENT = b":\n\n"


def sse(event: str, data: object, id: int | None = None) -> bytes:
    """Encode a server-sent event. `data` is sent as JSON, which keeps it on one line."""
    head = f"event: {event}\n" if id is None else f"id: {id}\nevent: {event}\n"
    return b"%sdata: %s\n\n" % (head.encode(), to_json(data))


def attachment_header(name: str) -> dict[str, str]:
    """Return the Content-Disposition header for a download (RFC 6266)."""
    plain = "".join(char if " " <= char <= "~" and char not in '"\\%;' else "_" for char in name)
    exact = "" if plain == name else f"; filename*=UTF-8''{quote(name, safe='')}"
    return {"Content-Disposition": f'attachment; filename="{plain}"{exact}'}

"""The client for other replicas: sends queries and forwards requests."""

import asyncio
import ssl
from collections.abc import Iterable
from contextlib import aclosing, suppress

import httpx2
from starlette.types import Receive, Scope, Send
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import EXTERNAL_CLOSE_CODES

from sandlot.api.common.streams import cancel_on_disconnect
from sandlot.server.replica.forwarded_requests import (
    FORWARD_PATH,
    MISDIRECTED_STATUS,
    QUERY_PATH,
    encode_scope,
)

_TIMEOUT = 3  # seconds to connect, and to answer a query
_HOP_BY_HOP_HEADERS = ("connection", "date", "keep-alive", "transfer-encoding")


class ForwardDeclined(Exception):
    """The replica did not act on the request."""


class ResponseLost(Exception):
    """The replica may have acted on the request, but its response was lost or truncated."""


class PeerClient:
    def __init__(self, tls: ssl.SSLContext) -> None:
        self._tls = tls
        self._http = httpx2.AsyncClient(
            verify=tls,
            timeout=httpx2.Timeout(None, connect=_TIMEOUT),
            limits=httpx2.Limits(max_connections=None, max_keepalive_connections=32, keepalive_expiry=30),
            trust_env=False,
        )

    async def aclose(self) -> None:
        await self._http.aclose()

    async def query(self, address: str, topic: str, subject: str) -> float:
        url = f"https://{address}{QUERY_PATH}"
        response = await self._http.post(url, json=[topic, subject], timeout=_TIMEOUT)
        return float(response.raise_for_status().json())

    async def forward_http(
        self, address: str, api: str | None, scope: Scope, body: bytes, receive: Receive, send: Send
    ) -> None:
        request = httpx2.Request(
            "POST", f"https://{address}{FORWARD_PATH}", headers=encode_scope(scope, api), content=body
        )
        request.method = "HEAD" if scope["method"] == "HEAD" else "POST"  # a HEAD response has no body
        request.extensions["timeout"] = self._http.timeout.as_dict()
        try:
            async with (
                cancel_on_disconnect(receive),
                aclosing(await self._http.send(request, stream=True)) as response,
            ):
                if response.status_code == MISDIRECTED_STATUS:
                    raise ForwardDeclined("it has not taken over the work yet")
                headers = _end_to_end_headers(response.headers.raw)
                await send(
                    {"type": "http.response.start", "status": response.status_code, "headers": headers}
                )
                async for data in response.aiter_raw():
                    await send({"type": "http.response.body", "body": data, "more_body": True})
        except (httpx2.ConnectError, httpx2.ConnectTimeout) as error:
            raise ForwardDeclined(repr(error)) from None
        except (httpx2.TransportError, ssl.SSLError) as error:
            raise ResponseLost(repr(error)) from None
        await send({"type": "http.response.body"})

    async def forward_websocket(
        self, address: str, api: str | None, scope: Scope, receive: Receive, send: Send
    ) -> None:
        try:
            peer = await connect(
                f"wss://{address}{FORWARD_PATH}",
                ssl=self._tls,
                additional_headers=encode_scope(scope, api),
                subprotocols=scope["subprotocols"] or None,
                compression=None,
                proxy=None,
                max_size=None,
                open_timeout=None,  # the sandbox may have to resume first
                ping_interval=None,
            )
        except InvalidStatus as rejection:
            response = rejection.response
            if response.status_code == MISDIRECTED_STATUS:
                raise ForwardDeclined("it has not taken over the work yet") from None
            headers = _end_to_end_headers(
                (name.encode(), value.encode()) for name, value in response.headers.raw_items()
            )
            start = {
                "type": "websocket.http.response.start",
                "status": response.status_code,
                "headers": headers,
            }
            await send(start)
            return await send({"type": "websocket.http.response.body", "body": bytes(response.body)})
        except (OSError, WebSocketException) as error:
            raise ForwardDeclined(repr(error)) from None
        async with peer:
            await send({"type": "websocket.accept", "subprotocol": peer.subprotocol})
            to_peer_task = asyncio.create_task(_to_peer(receive, peer))
            try:
                await _from_peer(peer, send)
            finally:
                to_peer_task.cancel()


def _end_to_end_headers(headers: Iterable[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    return [
        (name.lower(), value) for name, value in headers if name.lower().decode() not in _HOP_BY_HOP_HEADERS
    ]


async def _to_peer(receive: Receive, peer: ClientConnection) -> None:
    with suppress(ConnectionClosed):
        while (message := await receive())["type"] != "websocket.disconnect":
            if message["type"] == "websocket.receive":
                await peer.send(message["bytes"] if message.get("text") is None else message["text"])
        await peer.close()


async def _from_peer(peer: ClientConnection, send: Send) -> None:
    with suppress(OSError):  # the client has disconnected
        with suppress(ConnectionClosed):
            async for data in peer:
                await send({"type": "websocket.send", "text" if isinstance(data, str) else "bytes": data})
        code = peer.close_code or 0
        code = code if code in EXTERNAL_CLOSE_CODES or code >= 3000 else 1011
        await send({"type": "websocket.close", "code": code, "reason": peer.close_reason})

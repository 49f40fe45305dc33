"""Forwards each request to the replica that can handle it.

A request starts on the replica that receives it. If the core raises ForwardToReplica, the request is replayed
on the replica that the exception names, and the response is relayed back.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sandlot.api.common.middleware import SCOPE_ERROR_KEY
from sandlot.api.common.tracing import TracingMiddleware, request_id
from sandlot.coordination.interface import ForwardToReplica
from sandlot.kubernetes.coordination.coordinator import KubernetesCoordinator
from sandlot.model.errors import Unavailable
from sandlot.server.replica.forwarded_requests import (
    FORWARD_PATH,
    MISDIRECTED_STATUS,
    QUERY_PATH,
    decode_scope,
)
from sandlot.server.replica.peers import ForwardDeclined, PeerClient, ResponseLost
from sandlot.server.routing import ApiDispatcher

log = logging.getLogger(__name__)

_MAX_BODY = 2 << 20  # bytes kept for replay. Requests that are forwarded have at most half as much JSON
_RETRY_DELAY = 0.2  # seconds between two tries


class NoReplica(Unavailable):
    code = "replica_unavailable"
    retry_after = 5


class _ReplayableRequest:
    """Records a request so that it can be read again, and tracks whether its response has started."""

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive = receive
        self._send = send
        self._recorded: list[Message] = []
        self._unread: deque[Message] = deque()
        self._size = 0
        self.response_started = False

    def rewind(self) -> None:
        if self._size > _MAX_BODY:
            raise NoReplica("this request is too large to forward to the replica that must handle it.")
        self._unread = deque(self._recorded)

    async def receive(self) -> Message:
        if self._unread:
            return self._unread.popleft()
        message = await self._receive()
        self._size += len(message.get("body", b""))
        if self.response_started or self._size > _MAX_BODY:
            self._recorded.clear()
        else:
            self._recorded.append(message)
        return message

    async def send(self, message: Message) -> None:
        self.response_started = True
        await self._send(message)

    async def body(self, scope: Scope) -> bytes:
        self.rewind()
        async for _ in Request(scope, self.receive).stream():
            if self._size > _MAX_BODY:
                self.rewind()
        return b"".join(message.get("body", b"") for message in self._recorded)


class RequestForwarder:
    def __init__(
        self, dispatcher: ApiDispatcher, coordinator: KubernetesCoordinator, peers: PeerClient, timeout: float
    ) -> None:
        """A request waits up to `timeout` seconds for another replica to take over from a dead one."""
        self._dispatcher = dispatcher
        self._coordinator = coordinator
        self._peers = peers
        self._timeout = timeout
        self.in_flight = 0  # requests

    def app(self, api: str | None) -> ASGIApp:
        """Return the ASGI app for clients."""

        async def serve(scope: Scope, receive: Receive, send: Send) -> None:
            self.in_flight += 1
            try:
                with suppress(ClientDisconnect):
                    await self._serve(api, scope, _ReplayableRequest(receive, send))
            finally:
                self.in_flight -= 1

        return TracingMiddleware(serve)

    async def serve_peer(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve another replica, which this port's TLS authenticates. Never forward a request twice."""
        if scope["path"] == QUERY_PATH:
            topic, subject = await Request(scope, receive).json()
            await JSONResponse(await self._coordinator.handlers[topic](subject))(scope, receive, send)
        elif scope["path"] != FORWARD_PATH or not await self._handle_forwarded(scope, receive, send):
            await Response(status_code=MISDIRECTED_STATUS)(scope, receive, send)

    async def _handle_forwarded(self, scope: Scope, receive: Receive, send: Send) -> bool:
        api, id, fields = decode_scope(scope["headers"])
        request_id.set(id)
        self.in_flight += 1
        try:
            await self._dispatcher.untraced_app(api)({**scope, **fields}, receive, send)
        except ForwardToReplica:
            return False
        finally:
            self.in_flight -= 1
        return True

    async def _serve(self, api: str | None, scope: Scope, replayable: _ReplayableRequest) -> None:
        app, original_scope = self._dispatcher.untraced_app(api), dict(scope)
        deadline = time.monotonic() + self._timeout
        try:
            while True:
                try:
                    return await app(scope, replayable.receive, replayable.send)
                except ForwardToReplica as redirect:
                    address = redirect.address
                # Authentication may have consumed a ticket, or moved a key from the query to a header.
                original_scope |= {name: scope[name] for name in ("query_string", "headers")}
                try:
                    return await self._forward(address, api, original_scope, replayable)
                except (ForwardDeclined, ResponseLost) as error:
                    # If the response has started, drop the connection, as for any truncated response.
                    if replayable.response_started:
                        return log.warning("lost the response from the replica at %s: %s", address, error)
                    if isinstance(error, ResponseLost) and scope.get("method") != "GET":
                        message = "the replica handling this request was lost. Check whether it took effect."
                        raise NoReplica(message) from None
                    if time.monotonic() > deadline:
                        raise NoReplica(f"no replica can answer this now ({error}). Try again.") from None
                await asyncio.sleep(_RETRY_DELAY)
                replayable.rewind()
                scope = dict(original_scope)
        except NoReplica as error:
            await app({**original_scope, SCOPE_ERROR_KEY: error}, replayable.receive, replayable.send)

    async def _forward(
        self, address: str | None, api: str | None, scope: Scope, replayable: _ReplayableRequest
    ) -> None:
        if not address or replayable.response_started:
            raise ForwardDeclined("no replica has taken over the work yet")
        async with self._cancel_if_peer_leaves(address):
            if scope["type"] == "websocket":
                await self._peers.forward_websocket(address, api, scope, replayable.receive, replayable.send)
            else:
                body = await replayable.body(scope)
                await self._peers.forward_http(address, api, scope, body, replayable.receive, replayable.send)

    @asynccontextmanager
    async def _cancel_if_peer_leaves(self, address: str) -> AsyncIterator[None]:
        """Raise ResponseLost if the peer leaves. A hung replica or a failed node closes no connections."""

        async def watch() -> None:
            await self._coordinator.wait_for_departure(address)
            limit.reschedule(asyncio.get_running_loop().time() + 1)  # time to read what it already sent

        try:
            async with asyncio.timeout(None) as limit:
                watcher = asyncio.create_task(watch())
                try:
                    yield
                finally:
                    watcher.cancel()
        except TimeoutError:
            raise ResponseLost("it is no longer a member") from None

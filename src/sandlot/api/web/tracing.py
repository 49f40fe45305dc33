"""Giving each request an id, and a line in the log."""

import logging
import os
import time
from contextvars import ContextVar

from starlette.types import ASGIApp, Message, Receive, Scope, Send

log = logging.getLogger("sandlot.requests")

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")
_PROBES = ("/healthz", "/readyz")


class Tracing:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        id, began = f"req-{os.urandom(8).hex()}", time.perf_counter()
        request_id.set(id)
        status = 499  # the client left before any answer

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] in _STARTS:
                status = message.get("status", 101)
                message["headers"] = [*(message.get("headers") or ()), (b"x-request-id", id.encode())]
            await send(message)

        try:
            await self._app(scope, receive, stamped)
        finally:
            if status != 200 or scope["path"] not in _PROBES:
                caller = scope["state"].get("caller")
                # No query string: some APIs put credentials there.
                facts = {
                    "method": scope.get("method", "GET"),
                    "path": scope["path"][:512],
                    "status": status,
                    "ms": round(1000 * (time.perf_counter() - began), 1),
                    "principal": caller.name if caller else None,
                }
                log.info("request", extra={"facts": facts})

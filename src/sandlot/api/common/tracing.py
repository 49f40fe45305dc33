"""Gives each request an id, and records it in the log and the metrics."""

import asyncio
import logging
import os
import time
from contextvars import ContextVar

from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

log = logging.getLogger("sandlot.requests")

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_RESPONSE_START_TYPES = ("http.response.start", "websocket.http.response.start", "websocket.accept")
_PROBE_PATHS = ("/healthz", "/readyz")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_FLUSH_DELAY = 0.05  # seconds

_finished_requests: list[tuple[Scope, str, int, float]] = []  # (scope, id, status, seconds)

REQUEST_METRICS = CollectorRegistry()
_REQUEST_COUNTER = Counter(
    "sandlot_http_requests",
    "Requests that have ended.",
    ["method", "route", "status"],
    registry=REQUEST_METRICS,
)
_REQUEST_DURATIONS = Histogram(
    "sandlot_http_request_seconds",
    "Time from the start of a request to the end of its response.",
    ["method", "route"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30),
    registry=REQUEST_METRICS,
)


class TracingMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        id, began = f"req-{os.urandom(8).hex()}", time.perf_counter()
        request_id.set(id)
        status = 499  # the client disconnected before any response

        async def send_with_request_id(message: Message) -> None:
            nonlocal status
            if message["type"] in _RESPONSE_START_TYPES:
                status = message.get("status", 101)
                message["headers"] = [*(message.get("headers") or ()), (b"x-request-id", id.encode())]
            await send(message)

        try:
            await self._app(scope, receive, send_with_request_id)
        finally:
            if not _finished_requests:
                asyncio.get_running_loop().call_later(_FLUSH_DELAY, flush_request_log)
            _finished_requests.append((scope, id, status, time.perf_counter() - began))


def flush_request_log() -> None:
    """Count and log the finished requests. A batch costs much less than one request at a time."""
    ended, _finished_requests[:] = _finished_requests[:], []
    for scope, id, status, seconds in ended:
        _record_metrics(scope, status, seconds)
        if status != 200 or scope["path"] not in _PROBE_PATHS:
            caller = scope["state"].get("caller")
            # No query string: some APIs put credentials there.
            fields = {
                "method": scope.get("method", "GET"),
                "path": scope["path"][:512],
                "status": status,
                "ms": round(1000 * seconds, 1),
                "principal": caller.name if caller else None,
                "request_id": id,
            }
            log.info("request", extra={"facts": fields})


def _record_metrics(scope: Scope, status: int, seconds: float) -> None:
    """Record a request. Labels never hold caller input, because each new value is kept forever."""
    method = scope.get("method", "GET")
    labels = method if method in _METHODS else "other", getattr(scope.get("route"), "path", "other")
    _REQUEST_COUNTER.labels(*labels, status).inc()
    _REQUEST_DURATIONS.labels(*labels).observe(seconds)

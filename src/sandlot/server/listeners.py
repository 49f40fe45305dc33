"""The ports that the server listens on."""

import asyncio
import errno
import re
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import cast

import httptools
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from sandlot.api.common.tracing import flush_request_log
from sandlot.model.errors import SetupError, suggest
from sandlot.server.response_buffering import CoalescingTransport

_ADDRESS = re.compile(r"(?:\[([^\]]+)\]|([^:=\[\]]*)):(\d{1,5})(?:=(.+))?", re.ASCII)
_MAX_HEAD = 64 << 10
_MAX_WEBSOCKET_MESSAGE = 16 << 20
_SHUTDOWN_GRACE = 2  # seconds for requests in progress to finish at shutdown

_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass(frozen=True, slots=True)
class Listener:
    socket: socket.socket
    api: str | None  # the only API to serve, or None for all
    tls: ssl.SSLContext | None = None

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"

    @property
    def host(self) -> str:
        return str(self.socket.getsockname()[0])

    @property
    def port(self) -> int:
        return int(self.socket.getsockname()[1])

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"{self.scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"

    def listen(self, setting: str = "--listen") -> None:
        with _as_setup_error(self.url, setting):
            self.socket.listen()


@contextmanager
def bind_listener(
    address: str, apis: Collection[str] = (), tls: ssl.SSLContext | None = None, setting: str = "--listen"
) -> Iterator[Listener]:
    """Bind `HOST:PORT` or `HOST:PORT=API`. Connections are refused until the listener is served."""
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[3]) > 65535 or (match[4] and not apis):
        raise SetupError(
            f"cannot listen on {address!r}. Write HOST:PORT, such as 127.0.0.1:7070 or [::1]:7070, "
            f"for {setting}."
        )
    if match[4] and match[4] not in apis:
        raise SetupError(f"cannot listen on {address}: no API has that name. {suggest(match[4], apis)}")
    with socket.socket(socket.AF_INET6 if match[1] else socket.AF_INET) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with _as_setup_error(address, setting):
            server.bind((match[1] or match[2], int(match[3])))
        yield Listener(server, match[4], tls)


def _uvicorn_config(app: ASGIApp) -> uvicorn.Config:
    config = uvicorn.Config(
        app,
        interface="asgi3",
        http=_HttpProtocol,
        ws="websockets-sansio",
        ws_max_size=_MAX_WEBSOCKET_MESSAGE,
        ws_per_message_deflate=False,
        ws_ping_timeout=None,  # a pong can be stuck behind a client's data under backpressure
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_SHUTDOWN_GRACE,
    )
    config.load()
    return config


@asynccontextmanager
async def serve_app(listener: Listener, app: ASGIApp) -> AsyncIterator[None]:
    config = _uvicorn_config(app)
    config.ssl = listener.tls
    listener.listen()
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener.socket]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
        await asyncio.gather(*server.server_state.tasks, return_exceptions=True)
        flush_request_log()


@asynccontextmanager
async def serve_in_process(app: ASGIApp) -> AsyncIterator[Callable[[], Awaitable[_Streams]]]:
    """Serve on no port. Each call of the yielded function opens an HTTP connection to `app`."""
    config, state = _uvicorn_config(app), ServerState()

    async def connect() -> _Streams:
        ours, theirs = socket.socketpair()
        await asyncio.get_running_loop().connect_accepted_socket(
            lambda: _HttpProtocol(config, state, {}), theirs
        )
        return await asyncio.open_connection(sock=ours)

    try:
        yield connect
    finally:
        for task in state.tasks:
            task.cancel()
        await asyncio.gather(*state.tasks, return_exceptions=True)


@contextmanager
def _as_setup_error(address: str, setting: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = "End what uses it, or choose" if error.errno == errno.EADDRINUSE else "Choose"
        message = f"cannot listen on {address}: {error.strerror}. {advice} another with {setting}."
        raise SetupError(message) from None


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # serve.py handles signals for the whole process


class _HttpProtocol(HttpToolsProtocol):
    """Works around three problems in uvicorn's parser.

    It buffers a request's line and headers without limit, before authentication. It skips the body of a
    request that offers an upgrade, which `curl --http2` and Java's client do in every request. It reads only
    the last Connection header, but Sandbox0's client sends two.
    """

    _head_bytes: int | None = 0  # head bytes received so far; None in a body
    _declined_upgrade_at: int | None = None  # the offset where a declined upgrade request's head ended

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        while self._declined_upgrade_at is not None:
            data, self._declined_upgrade_at = (
                self._head_without_upgrade() + data[self._declined_upgrade_at :],
                None,
            )
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn does
            super().data_received(data)
        if (self._head_bytes or 0) > _MAX_HEAD and not self.transport.is_closing():
            self.send_400_response("A request's line and headers may be at most 64 KiB.")

    def on_headers_complete(self) -> None:
        if len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers) > _MAX_HEAD:
            raise ValueError("too long a head, which came in one read")  # uvicorn answers 400
        self._head_bytes = None
        if not self._declines_upgrade():
            earlier = self.cycle
            super().on_headers_complete()
            if self.cycle is not earlier:
                self.cycle.transport = cast(asyncio.Transport, CoalescingTransport(self.transport, self.loop))

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        if not self._declines_upgrade():
            super().on_message_complete()

    def shutdown(self) -> None:
        super().shutdown()
        if self.scheme == "https" and self.transport.is_closing():
            # TLS shutdown waits for the client's close_notify, which an idle client never sends.
            self.loop.call_later(_SHUTDOWN_GRACE / 4, self.transport.abort)

    def _get_upgrade(self) -> bytes | None:
        tokens = b",".join(value for name, value in self.headers if name == b"connection").lower().split(b",")
        offer = dict(self.headers).get(b"upgrade")
        return offer.lower() if offer and b"upgrade" in map(bytes.strip, tokens) else None

    def _declines_upgrade(self) -> bool:
        offered = self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers)
        return offered and not self._should_upgrade()

    def _unsupported_upgrade_warning(self) -> None:
        """uvicorn calls this while it handles the parser's exception, the only source of the offset."""
        if self._declines_upgrade() and isinstance(upgrade := sys.exception(), httptools.HttpParserUpgrade):
            self._declined_upgrade_at = upgrade.args[0]

    def _head_without_upgrade(self) -> bytes:
        line = b"%b %b HTTP/%b" % (
            self.parser.get_method(),
            self.url,
            self.parser.get_http_version().encode(),
        )
        headers = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([line, *headers, b"", b""])

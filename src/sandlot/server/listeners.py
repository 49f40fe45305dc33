"""The ports that the server listens on."""

import asyncio
import errno
import re
import socket
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from sandlot.model.errors import SetupError, suggest

_ADDRESS = re.compile(r"(?:\[([^\]]+)\]|([^:=\[\]]*)):(\d{1,5})(?:=(.+))?", re.ASCII)
_MAX_HEAD = 64 << 10
_MAX_MESSAGE = 16 << 20
_FAREWELL = 2  # seconds that requests under way get at shutdown


@dataclass(frozen=True, slots=True)
class Listener:
    socket: socket.socket
    api: str | None  # served alone; with None, all of them are

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def bound(address: str, apis: Collection[str]) -> Iterator[Listener]:
    """`HOST:PORT` or `HOST:PORT=API`. Connections are refused until it is served."""
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[3]) > 65535:
        raise SetupError(
            f"cannot listen on {address!r}. Write HOST:PORT, such as 127.0.0.1:7070 or [::1]:7070."
        )
    if match[4] and match[4] not in apis:
        raise SetupError(f"cannot listen on {address}: no API has that name. {suggest(match[4], apis)}")
    with socket.socket(socket.AF_INET6 if match[1] else socket.AF_INET) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with _explained(address):
            server.bind((match[1] or match[2], int(match[3])))
        yield Listener(server, match[4])


@asynccontextmanager
async def serving(listener: Listener, app: ASGIApp) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        http=_Http,
        ws="websockets-sansio",
        ws_max_size=_MAX_MESSAGE,
        ws_per_message_deflate=False,
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_FAREWELL,
    )
    with _explained(listener.url):
        listener.socket.listen(config.backlog)
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener.socket]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
        await asyncio.gather(*server.server_state.tasks, return_exceptions=True)


@contextmanager
def _explained(address: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = " End what uses it, or choose another with --listen." * (error.errno == errno.EADDRINUSE)
        raise SetupError(f"cannot listen on {address}: {error.strerror}.{advice}") from None


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are for the process as a whole


class _Http(HttpToolsProtocol):
    """The parser would collect a request's line and headers without end, before any key is asked for."""

    _head: int | None = 0  # bytes of it so far; None in a body

    def data_received(self, data: bytes) -> None:
        if self._head is not None:
            self._head += len(data)
        super().data_received(data)
        if (self._head or 0) > _MAX_HEAD and not self.transport.is_closing():
            self.send_400_response("A request's line and headers may be at most 64 KiB.")

    def on_headers_complete(self) -> None:
        self._head = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head = 0
        super().on_message_complete()

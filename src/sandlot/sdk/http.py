"""HTTP requests, errors, retries and event streams. Subclasses do the blocking or async I/O."""

import json
import ssl
import time
from abc import ABC, abstractmethod
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Callable,
    Iterable,
    Iterator,
    Mapping,
)
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, contextmanager
from typing import Any, Generic, Protocol, TypedDict, TypeVar, Unpack
from urllib.parse import quote
from uuid import UUID

import httpx2

from sandlot.sdk import errors, sse
from sandlot.sdk.address import Address
from sandlot.sdk.arguments import to_json_fields
from sandlot.sdk.errors import ConnectionFailed, InvalidRequest, SandlotError
from sandlot.sdk.schemas import parse
from sandlot.sdk.sync_and_async import M
from sandlot.sdk.tls import default_context

T = TypeVar("T")
Body = bytes | Iterable[bytes] | AsyncIterable[bytes]

_CONNECT_TIMEOUT = 10  # seconds
_RETRY_DELAYS = (0, 0.25, 1)
_STREAM_READ_TIMEOUT = 45  # seconds; the server sends three heartbeats in this time
_RECONNECT_TIMEOUT = 30  # seconds that a stream keeps trying to reconnect


class RequestOptions(TypedDict, total=False):
    """Options for one request. None values in `params` and `json` are omitted."""

    params: Mapping[str, Any]
    json: Mapping[str, Any]
    content: Body
    headers: Mapping[str, str]
    min_read_timeout: float | None  # seconds; overrides a shorter client timeout. None disables it.
    idempotent: bool  # safe to retry; the default for GET


class Socket(Protocol):
    async def send(self, message: bytes, /) -> None: ...
    async def recv(self) -> bytes | str: ...


def path_segment(name: str | UUID, slashes: bool = False) -> str:
    """Quote a name as one path segment. The server decodes before routing, so few routes allow a slash."""
    name = str(name) if isinstance(name, UUID) else name
    if not isinstance(name, str):
        raise TypeError(f"give a name or an id as text, not a {type(name).__name__}")
    if not name or ("/" in name and not slashes):
        raise InvalidRequest(f"{name!r} is not a valid name or id: it is empty, or has a slash.")
    return quote(name, safe="", errors="replace").replace(".", "%2E")


class Transport(ABC, Generic[M]):
    blocking: bool

    def __init__(self, address: Address, timeout: float | None, verify: ssl.SSLContext | None) -> None:
        self.address = address
        self._timeout = timeout
        self._verify = verify

    @abstractmethod
    async def _send(self, request: httpx2.Request) -> httpx2.Response: ...
    @abstractmethod
    async def _release(self, response: httpx2.Response) -> None: ...
    @abstractmethod
    def _body(self, content: Body) -> Body: ...
    @abstractmethod
    def _connect(self, url: str, **options: Any) -> AbstractAsyncContextManager[Socket]: ...
    @abstractmethod
    def chunks(self, response: httpx2.Response) -> AsyncGenerator[bytes]: ...
    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...
    @abstractmethod
    async def offload(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run blocking file I/O without blocking an event loop."""

    @abstractmethod
    async def close(self) -> None:
        """Close the connections. A later request opens new ones."""

    async def call(self, schema: type[T], method: str, path: str, **request: Unpack[RequestOptions]) -> T:
        return parse(schema, (await self.fetch(method, path, **request))[0])

    async def fetch(
        self, method: str, path: str, **request: Unpack[RequestOptions]
    ) -> tuple[bytes, httpx2.Headers]:
        """Return the body and headers. An idempotent request is retried if its connection fails."""
        for part in "params", "json":
            if part in request:  # convert once, because a retry would find iterators consumed
                request[part] = to_json_fields(request[part])
        delays = iter(_RETRY_DELAYS if request.get("idempotent", method == "GET") else ())
        while True:
            try:
                async with self.open(method, path, **request) as response:
                    return await self._read(response), response.headers
            except ConnectionFailed as error:
                if error.code == "timeout" or (delay := next(delays, None)) is None:
                    raise
            await self.sleep(delay)

    @asynccontextmanager
    async def open(
        self, method: str, path: str, **request: Unpack[RequestOptions]
    ) -> AsyncIterator[httpx2.Response]:
        http_request = self._build(method, path, request)
        with _translate_errors(http_request.url):
            response = await self._send(http_request)
            try:
                if not response.is_success:
                    raise _response_error(await self._read(response), response.status_code, response.headers)
                yield response
            finally:
                await self._release(response)

    async def stream_body(
        self, method: str, path: str, **request: Unpack[RequestOptions]
    ) -> AsyncGenerator[bytes | None]:
        """Yield None when the response starts, and then the chunks of its body."""
        async with self.open(method, path, **request) as response, aclosing(self.chunks(response)) as chunks:
            yield None
            async for data in chunks:
                yield data

    async def events(
        self, method: str, path: str, **request: Unpack[RequestOptions]
    ) -> AsyncGenerator[sse.Message | None]:
        """Yield None when the stream is open, and then its server-sent events."""
        request["min_read_timeout"] = _STREAM_READ_TIMEOUT
        parser = sse.Parser()
        async with aclosing(self.stream_body(method, path, **request)) as pieces:
            await anext(pieces)
            yield None
            async for data in pieces:
                for message in parser.feed(data or b""):
                    if message.event == "error":
                        raise errors.from_response(json.loads(message.data))
                    yield message

    async def follow(self, path: str, params: Mapping[str, Any]) -> AsyncGenerator[sse.Message | None]:
        """Like `events`, but reconnect and resume after the last event if the connection breaks."""
        headers: dict[str, str] = {}
        opened, deadline = False, None
        while True:
            try:
                async with aclosing(self.events("GET", path, params=params, headers=headers)) as messages:
                    async for message in messages:
                        if message and message.id:
                            headers["Last-Event-ID"] = message.id
                        if message or not opened:
                            yield message
                        opened, deadline = True, None
                return
            except ConnectionFailed:
                deadline = deadline or time.monotonic() + _RECONNECT_TIMEOUT
                if not opened or time.monotonic() > deadline:
                    raise
            await self.sleep(0.25)

    @asynccontextmanager
    async def socket(self, path: str, params: Mapping[str, Any]) -> AsyncIterator[Socket]:
        from websockets import exceptions  # few callers need it, and it is slow to load

        request = self._build("GET", path, {"params": params})
        url = request.url
        connection = self._connect(
            str(url.copy_with(scheme=url.scheme.replace("http", "ws"))),
            additional_headers={name: value for name, value in request.headers.items() if name != "host"},
            ssl=self._tls() if url.scheme == "https" else None,
            proxy=None if self.address.is_direct() else True,
            compression=None,
            max_size=None,
            ping_timeout=None,  # backpressure from a slow reader delays pongs
            close_timeout=2,
        )
        try:
            async with connection as socket:
                yield socket
        except exceptions.InvalidStatus as error:
            response = error.response
            headers = httpx2.Headers(list(response.headers.raw_items()))
            raise _response_error(bytes(response.body), response.status_code, headers) from None
        except (OSError, exceptions.WebSocketException) as error:
            raise _connection_error(url, error) from error

    def _build(self, method: str, path: str, request: RequestOptions) -> httpx2.Request:
        url, key = self.address.resolve()
        min_read_timeout = request.get("min_read_timeout", 0)
        read_timeout = (
            None
            if min_read_timeout is None or self._timeout is None
            else max(min_read_timeout, self._timeout)
        )
        content = self._body(request["content"]) if "content" in request else None
        try:
            return httpx2.Request(
                method,
                url + path,
                params=_drop_none(request.get("params", {})),
                json=_drop_none(request["json"]) if "json" in request else None,
                content=content,
                headers={**({"Authorization": f"Bearer {key}"} if key else {}), **request.get("headers", {})},
                extensions={"timeout": httpx2.Timeout(read_timeout, connect=_CONNECT_TIMEOUT).as_dict()},
            )
        except UnicodeError:
            raise InvalidRequest(
                "an argument, name or path is not valid UTF-8. Send such data as a file."
            ) from None
        except (ValueError, TypeError, httpx2.InvalidURL) as error:
            raise InvalidRequest(f"this cannot be sent: {error}.") from None

    async def _read(self, response: httpx2.Response) -> bytes:
        return b"".join([data async for data in self.chunks(response)])

    def _tls(self) -> ssl.SSLContext:
        self._verify = self._verify or default_context()
        return self._verify

    def _client_options(self, url: httpx2.URL) -> dict[str, Any]:
        return {
            # Loading CA certificates takes longer than creating a sandbox, so skip it for plain HTTP.
            "verify": self._tls() if url.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            "trust_env": not self.address.is_direct(),
            "limits": httpx2.Limits(max_connections=None, max_keepalive_connections=20),
        }


def _drop_none(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in to_json_fields(fields).items() if value is not None}


def _response_error(body: bytes, status: int, headers: httpx2.Headers) -> SandlotError:
    try:
        parsed = json.loads(body)
    except ValueError:
        parsed = None
    return errors.from_response(parsed, status, headers.get("retry-after", ""))


@contextmanager
def _translate_errors(url: httpx2.URL) -> Iterator[None]:
    try:
        yield
    except httpx2.RequestError as error:
        raise _connection_error(url, error) from error


def _connection_error(url: httpx2.URL, error: Exception) -> ConnectionFailed:
    cause = str(error).rstrip(".") or type(error).__name__
    return ConnectionFailed(
        f"the connection to {url.netloc.decode()} failed: {cause}. Check that the server runs there.",
        code="timeout" if isinstance(error, httpx2.TimeoutException) else None,
    )

"""The preview proxy: authorizes each request and forwards it to the program in the sandbox."""

import asyncio
from contextlib import suppress
from uuid import UUID

from pydantic_core import to_json

from sandlot.api.common.middleware import http_status_for
from sandlot.api.previews import (
    browser_isolation,
    e2b,
    forwarding,
    headers,
    messages,
    port_pages,
    tunnel,
    urls,
)
from sandlot.api.previews.client_connection import ClientConnection
from sandlot.api.previews.messages import (
    CHUNKED,
    LAST_CHUNK,
    Headers,
    HttpHead,
    HttpReader,
    ProxyResponse,
    UpstreamReader,
)
from sandlot.api.previews.urls import PreviewAddress
from sandlot.core.network.service import Connection, Dial, PreviewGrant, cookie_prefix
from sandlot.core.service import Core
from sandlot.model.errors import Invalid, NotRunning, SandboxFault, SandlotError
from sandlot.model.port_lease import PortLease

_TIMEOUT = 75  # seconds to receive the next request's head
_RETRYABLE_METHODS = ("GET", "HEAD", "OPTIONS")
_PROXY_RESPONSE_HEADERS = [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]


class ProxySession:
    """Serves one client connection. It reuses its upstream connection, and never shares it."""

    def __init__(
        self,
        core: Core,
        client: ClientConnection,
        e2b_runtime: forwarding.Connect | None = None,
        lease: PortLease | None = None,
    ) -> None:
        """`lease` is given for a connection to a preview's own port."""
        self._core = core
        self._e2b_runtime = e2b_runtime
        self._lease = lease
        self._client = client
        self._requests = HttpReader(client)
        self._upstream: Connection | None = None
        self._upstream_key: tuple[UUID, int] | None = None
        self._upload: asyncio.Task[None] | None = None
        self._response_started = False

    async def serve(self) -> None:
        try:
            while await self._serve_next_request():
                pass
        finally:
            self._close_upstream()
        await self._client.linger()

    async def _serve_next_request(self) -> bool:
        """Serve one request. Return whether the connection can take another."""
        self._response_started = False
        request = HttpHead()
        try:
            async with asyncio.timeout(_TIMEOUT):
                request = await self._requests.request()
            return await self._handle_request(request)
        except TimeoutError:
            return False
        except SandlotError as error:
            if self._response_started:
                raise
            self._close_upstream()
            return await self._send_error(request, error)

    async def _handle_request(self, request: HttpHead) -> bool:
        if self._e2b_runtime and e2b.is_runtime_host(request.get("host")):
            self._response_started = True
            await forwarding.forward(request, self._requests, self._client, self._e2b_runtime)
            return False
        previews = self._core.previews
        address, lease = self._parse_address(request), self._lease
        if lease and (page := port_pages.entry_response(request, address, lease)):
            return await self._send_response(request, *page)
        grant = await previews.authorize(
            address.id, address.port, browser_isolation.extract_tokens(request, address), lease
        )
        security_headers = browser_isolation.security_headers(request, address, grant)
        if early_response := browser_isolation.redirect_or_preflight(request, address, grant):
            return await self._send_response(
                request, early_response.status, early_response.headers + security_headers
            )
        if page := port_pages.intercept(request, address, lease) if lease else None:
            return await self._send_response(request, *page)
        if port_pages.should_launch(request, address) and (
            page := await self._launch_response(request, address, grant)
        ):
            return await self._send_response(request, *page)

        request_headers = await headers.rewrite_request_headers(
            request, address, grant, self._client.address, self._core
        )
        head = messages.encode_request_head(
            request.method, address.target, request_headers + _framing_headers(request)
        )
        if self._upstream_key != (address.id, address.port):
            self._close_upstream()
            self._upstream_key = address.id, address.port
        async with previews.connect(grant) as dial:
            upstream, upstream_reader, response = await self._send_upstream(request, head, dial)
            response_headers = browser_isolation.add_security_headers(
                headers.rewrite_response_headers(response, address, grant), security_headers
            )
            if response.status != 101:
                return await self._relay_response(request, upstream_reader, response, response_headers)
            if not request.upgrade:
                raise upstream_reader.protocol_error("switches protocols without an upgrade request")
            self._response_started = self._client.half_close = True
            await self._client.write(
                messages.encode_response_head(101, response_headers + _framing_headers(request))
                + upstream_reader.take_buffered()
            )
            await upstream.write(self._requests.take_buffered())
            await tunnel.relay(self._client, upstream)
            return False

    def _parse_address(self, request: HttpHead) -> PreviewAddress:
        scheme, host = self._core.previews.endpoint.scheme, request.get("host")
        if self._lease:
            return urls.parse_port_address(
                scheme, host, request.target, self._lease, self._cookie_namespace(self._lease)
            )
        return urls.parse_address(scheme, host, request.target)

    def _cookie_namespace(self, lease: PortLease) -> str:
        return cookie_prefix(self._core.settings) + lease.key

    async def _launch_response(
        self, request: HttpHead, address: PreviewAddress, grant: PreviewGrant
    ) -> ProxyResponse | None:
        if lease := await self._core.previews.lease_port(grant):
            return port_pages.launch_response(request, address, grant, lease, self._cookie_namespace(lease))
        return None

    async def _send_upstream(
        self, request: HttpHead, head: bytes, dial: Dial
    ) -> tuple[Connection, HttpReader, HttpHead]:
        # The program may close an idle connection at any time, so reuse it only for retryable requests.
        if (
            self._upstream
            and self._upstream.idle
            and request.method in _RETRYABLE_METHODS
            and not request.length
        ):
            with suppress(SandboxFault):
                await self._upstream.write(head)
                return await self._await_response(request, self._upstream)
        self._close_upstream()
        self._upstream = await dial(head)
        return await self._await_response(request, self._upstream)

    async def _await_response(
        self, request: HttpHead, upstream: Connection
    ) -> tuple[Connection, HttpReader, HttpHead]:
        """Start sending the request body, and wait for the response head."""
        if request.length:
            if request.get("expect").lower() == "100-continue":
                await self._client.write(messages.encode_response_head(100, []))
            # Send concurrently: the response may begin before the body ends.
            self._upload = asyncio.create_task(self._send_body(request.length, upstream))
            self._upload.add_done_callback(_task_exception)
        upstream_reader = UpstreamReader(upstream)
        try:
            return upstream, upstream_reader, await upstream_reader.response(request.method)
        except SandlotError:
            if self._upload and isinstance(cause := _task_exception(self._upload), Invalid):
                raise cause from None
            raise

    async def _send_body(self, length: int, upstream: Connection) -> None:
        try:
            async for data in self._requests.body(length):
                await upstream.write(messages.encode_chunk(data) if length == CHUNKED else data)
        except Invalid:
            upstream.close()
            raise
        if length == CHUNKED:
            await upstream.write(LAST_CHUNK)

    async def _relay_response(
        self, request: HttpHead, upstream_reader: HttpReader, response: HttpHead, response_headers: Headers
    ) -> bool:
        chunked = response.length < 0 and request.version == "1.1"
        if chunked:
            response_headers.append(("Transfer-Encoding", "chunked"))
        elif response.length >= 0 and (length := response.get("content-length")):
            response_headers.append(("Content-Length", length))
        # The connection cannot be reused unless the whole request body has been read.
        keep_open = request.keep_alive and (
            not self._upload or (self._upload.done() and not _task_exception(self._upload))
        )
        pending = messages.encode_response_head(
            response.status, response_headers + _connection_headers(keep_open)
        )
        self._response_started = True
        if (
            not upstream_reader.buffer or response.length == CHUNKED
        ):  # otherwise send the head and the body in one packet
            await self._client.write(pending)
            pending = b""
        async for data in upstream_reader.body(response.length):
            await self._client.write(pending + (messages.encode_chunk(data) if chunked else data))
            pending = b""
        if last := pending + LAST_CHUNK * chunked:
            await self._client.write(last)
        if self._upload or upstream_reader.buffer or not response.keep_alive:
            self._close_upstream()
        return keep_open

    async def _send_error(self, request: HttpHead, error: SandlotError) -> bool:
        status = 503 if isinstance(error, NotRunning) else http_status_for(error)
        body: dict[str, object] = {"code": error.code, "message": error.message}
        if e2b_error := e2b.render_error(request.get("host"), error):
            status, body = e2b_error
        extra = [("Content-Type", "application/json")]
        if error.retry_after:
            extra.append(("Retry-After", str(error.retry_after)))
        return await self._send_response(request, status, extra, to_json(body))

    async def _send_response(self, request: HttpHead, status: int, extra: Headers, body: bytes = b"") -> bool:
        keep_open = request.keep_alive and not request.length
        response_headers = [
            *extra,
            *_PROXY_RESPONSE_HEADERS,
            ("Content-Length", str(len(body))),
            *_connection_headers(keep_open),
        ]
        await self._client.write(
            messages.encode_response_head(status, response_headers) + body * (request.method != "HEAD")
        )
        return keep_open

    def _close_upstream(self) -> None:
        if self._upload:
            self._upload.cancel()
        if self._upstream:
            self._upstream.close()
        self._upload = self._upstream = None


def _framing_headers(request: HttpHead) -> Headers:
    if request.upgrade:
        return [("Connection", "Upgrade"), ("Upgrade", "websocket")]
    if request.length == CHUNKED:
        return [("Transfer-Encoding", "chunked")]
    return [("Content-Length", str(request.length))] if request.get("content-length") else []


def _connection_headers(keep_open: bool) -> Headers:
    return [] if keep_open else [("Connection", "close")]


def _task_exception(job: asyncio.Task[None]) -> BaseException | None:
    return job.exception() if job.done() and not job.cancelled() else None

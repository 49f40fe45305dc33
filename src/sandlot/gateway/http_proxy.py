"""An HTTP/1 proxy that checks each request's Host against the policy, and injects that host's headers.

Requests are parsed and serialized again, so the server cannot interpret one differently from the gateway.
"""

import asyncio
import re
import sys
from dataclasses import replace
from ipaddress import ip_address

import h11

from sandlot.gateway.egress_session import (
    EgressDenied,
    EgressSession,
    Flow,
    UpstreamProxyDenied,
    translate_proxy_error,
)
from sandlot.gateway.policy_evaluator import Target
from sandlot.gateway.sniff import split_authority
from sandlot.gateway.sockets import TcpStream, copy_stream, relay_both_ways, unwrap_exception_group
from sandlot.model.network import normalize_hostname
from sandlot.model.proxy import PasswordRedactor, ProxyError, check_response

_MAX_HEAD = 65536
_SPLICE_THRESHOLD = 4 << 20
_TLS_HANDSHAKE_TIMEOUT = 30  # seconds
_ABSOLUTE_URL = re.compile(rb"http://([^/?#]*)(.*)", re.IGNORECASE)
_REASONS = {400: "Bad Request", 403: "Forbidden", 421: "Misdirected Request", 502: "Bad Gateway"}


class _Rejected(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class _HttpPeer:
    def __init__(self, stream: TcpStream, role: type[h11.CLIENT] | type[h11.SERVER]) -> None:
        self.stream = stream
        self.http = h11.Connection(role, _MAX_HEAD)

    async def next_event(self) -> object:
        while (event := self.http.next_event()) is h11.NEED_DATA:
            self.http.receive_data(await self.stream.receive())
        return event

    async def send(self, event: object) -> None:
        assert isinstance(event, h11.Event)
        if isinstance(event, h11.Data) and not event.data:
            return  # as a chunk, it would end the body
        await self.stream.send(self.http.send(event) or b"")


class HttpProxy:
    def __init__(
        self, session: EgressSession, flow: Flow, requested: Target | None, secure: bool = False
    ) -> None:
        """`requested` is None if the client uses the gateway as a proxy. With `secure`, it holds the SNI."""
        self._session = session
        self._flow = flow
        self._requested = requested
        self._secure = secure
        self._client = _HttpPeer(flow.client, h11.SERVER)
        self._server: _HttpPeer | None = None
        self._current_target: tuple[Target, bool] | None = None
        self._reused = False

    async def serve(self) -> Target | None:
        """Serve requests until the connection ends. After a CONNECT, return the tunnel's target."""
        client = self._client
        try:
            while isinstance(request := await client.next_event(), h11.Request):
                if request.method == b"CONNECT" and not self._requested:
                    return await self._handle_connect(request)
                await self._forward(request)
                if client.http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                    break
                client.http.start_next_cycle()
            await client.stream.send_and_drain(b"")
        except EgressDenied as denial:
            self._session.report_denial(denial.target, denial.rule)
            await self._reject(denial.status, str(denial))
        except _Rejected as rejected:
            await self._reject(rejected.status, str(rejected))
        except (h11.ProtocolError, OSError) as error:
            if client.http.their_state is h11.ERROR:
                await self._reject(400, "Sandlot's gateway could not parse this HTTP request.")
            elif self._reused and not isinstance(error, ProxyError):
                pass  # the server just closed an idle connection; clients retry after a reset
            elif self._current_target and not isinstance(error, h11.ProtocolError):
                target = self._current_target[0]
                reason = str(error) or "timed out"
                await self._reject(
                    502, f"Sandlot's gateway could not reach {target.name or target.address}: {reason}"
                )
            else:  # h11's message could quote a header
                await self._reject(502, "Sandlot's gateway got no valid HTTP response from the server.")
        return None

    async def _handle_connect(self, request: h11.Request) -> Target:
        target = _parse_target(request.target, 443)
        self._current_target = target, False
        targets = await self._session.route(target.name, target.address, target.port)
        if self._client.http.trailing_data[0]:
            raise _Rejected(400, "Wait for the response to CONNECT before sending data.")
        # Port 80 requests may go to port 443, or to the upstream proxy without a tunnel.
        if target.port != 80:
            await self._session.dial(self._flow, targets)
        await self._client.stream.send(b"HTTP/1.1 200 Connection established\r\n\r\n")
        return target

    async def _forward(self, request: h11.Request) -> None:
        headers = list(request.headers.raw_items())
        header_map = dict(request.headers)
        authority, path = header_map.get(b"host", b""), request.target
        if absolute := _ABSOLUTE_URL.fullmatch(path):  # the URL's host overrides the Host header
            authority, path = absolute[1], b"/" + absolute[2].removeprefix(b"/")
        ambiguous_length = header_map.keys() >= {b"content-length", b"transfer-encoding"}
        tunnel = request.method == b"CONNECT"
        if (
            (tunnel or absolute)
            and not ambiguous_length
            and self._is_proxy_request(path if tunnel else authority)
        ):
            await self._forward_to_proxy(request, path if tunnel else authority)
            return
        if path[:1] not in b"/*" or tunnel or ambiguous_length:
            raise _Rejected(
                400,
                "Sandlot's gateway needs a path as the request target, and only one of "
                "Content-Length and Transfer-Encoding.",
            )

        target = self._destination(authority)
        if target.port == 80 and self._session.headers_for(target.name, 443):
            target = replace(target, port=443)  # never send a secret unencrypted
        secrets = self._session.headers_for(target.name, target.port)
        if secrets and request.method.upper() in (b"TRACE", b"TRACK"):
            raise EgressDenied(target, "headers: TRACE")  # the response would echo the secrets

        dropped = {b"host", b"proxy-connection", b"proxy-authorization"}
        dropped |= {name.lower().encode() for name in secrets}
        if header_map.get(b"upgrade", b"").lower() != b"websocket":  # HTTP/2 requests would bypass the policy
            dropped |= {b"upgrade", b"http2-settings"}
        headers = [(b"Host", authority), *(pair for pair in headers if pair[0].lower() not in dropped)]
        headers += [(name.encode(), value.encode()) for name, value in secrets.items()]

        upgrades = b"upgrade" in header_map.keys() - dropped
        server = await self._connect(target, self._secure or bool(secrets), upgrades)
        if proxy := self._flow.proxy:
            if request.method.upper() in (b"TRACE", b"TRACK"):
                raise EgressDenied(target, "upstream_proxy: TRACE")  # the response would echo the password
            assert self._flow.target
            host = str(self._session.proxy_destination(self._flow.target)).removesuffix(":80")
            path = f"http://{host}".encode() + (path if path.startswith(b"/") else b"")
            headers += [(name.encode(), value.encode()) for name, value in proxy.headers.items()]
        await server.send(h11.Request(method=request.method, target=path, headers=headers))
        await self._exchange(server, request.method)

    def _is_proxy_request(self, authority: bytes) -> bool:
        requested = self._requested
        return (
            requested is not None
            and not self._secure
            and not self._session.is_same_host(requested, authority)
        )

    async def _forward_to_proxy(self, request: h11.Request, authority: bytes) -> None:
        """Forward a proxy request. The destination may be a shared web server, so check both hosts."""
        requested = self._requested
        assert requested
        self._session.require_allowed(_parse_target(authority, 80))
        name = requested.name or next(iter(self._session.names_for(requested.address)), None)
        server = await self._connect(replace(requested, name=name), secure=False, tunnel=True, only=True)
        headers = [pair for pair in request.headers.raw_items() if pair[0].lower() != b"host"]
        await server.send(
            h11.Request(
                method=request.method, target=request.target, headers=[(b"Host", authority), *headers]
            )
        )
        await self._exchange(server, request.method)

    def _destination(self, authority: bytes) -> Target:
        if not self._requested:
            return _parse_target(authority, 80)
        name = normalize_hostname(split_authority(authority)[0])
        if self._secure and name != self._requested.name:
            self._session.report_denial(
                replace(self._requested, name=name), f"headers: {self._requested.name}"
            )
            raise _Rejected(421, f"This connection is only for {self._requested.name}.")
        return replace(self._requested, name=name)

    async def _connect(self, target: Target, secure: bool, tunnel: bool, only: bool = False) -> _HttpPeer:
        """Connect to the target. With an upstream proxy, `tunnel` prefers a tunnel and `only` requires it."""
        session, flow, server = self._session, self._flow, self._server
        same, self._current_target = self._current_target == (target, secure), (target, secure)
        self._reused = False
        targets = await session.route(target.name, target.address, target.port)
        if server:
            idle = server.http.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}
            compatible = not flow.proxy or (flow.proxy == session.shared.proxy.http and not tunnel)
            if same and idle and compatible and flow.target in targets and not server.stream.is_readable():
                server.http.start_next_cycle()
                self._reused = True
                return server
            flow.close_upstream()
        tunnel = tunnel or secure
        try:
            stream = await session.dial(flow, targets, plain_http=not tunnel)
        except UpstreamProxyDenied:
            if secure or only or not tunnel:
                raise
            stream = await session.dial(flow, targets, plain_http=True)
        if secure:
            async with asyncio.timeout(_TLS_HANDSHAKE_TIMEOUT):
                await stream.start_tls(
                    session.shared.trust.client_context(session.shared.proxy.ca), target.name
                )
        self._server = _HttpPeer(stream, h11.CLIENT)
        return self._server

    async def _exchange(self, server: _HttpPeer, method: bytes) -> None:
        """Relay the request and response concurrently. A server may reply before it has the whole request."""
        client = self._client

        async def upload() -> None:
            while client.http.their_state is h11.SEND_BODY:
                event = await client.next_event()
                try:
                    await server.send(event)
                except OSError:  # the server stopped reading, and may have sent an error response
                    break
            await client.stream.watch_for_error()

        async def download() -> None:
            redactor = None
            while server.http.their_state in (h11.SEND_RESPONSE, h11.SEND_BODY):
                event = await server.next_event()
                if isinstance(event, h11.Response):
                    redactor = self._check_proxy_response(event)
                elif redactor and isinstance(event, h11.Data):
                    event = h11.Data(redactor.feed(event.data))
                elif redactor:
                    await client.send(h11.Data(redactor.flush()))
                if isinstance(event, h11.Response | h11.InformationalResponse):
                    event = type(event)(
                        status_code=event.status_code, headers=event.headers, reason=event.reason
                    )
                await client.send(event)
                if (
                    isinstance(event, h11.Response)
                    and not redactor
                    and (length := _body_length(method, event)) > _SPLICE_THRESHOLD
                ):
                    await self._splice_body(server, length)
                    break
            uploading.cancel()

        with unwrap_exception_group():
            async with asyncio.TaskGroup() as group:
                uploading = group.create_task(upload())
                group.create_task(download())
        if server.http.their_state is h11.SWITCHED_PROTOCOL:
            await server.stream.send(client.http.trailing_data[0])
            await client.stream.send(server.http.trailing_data[0])
            await relay_both_ways(client.stream, server.stream)

    def _check_proxy_response(self, response: h11.Response) -> PasswordRedactor | None:
        """Raise if the response is the upstream proxy's own error page.

        Other error pages may also come from the proxy, so return a redactor for them.
        """
        proxy, target = self._flow.proxy, self._flow.target
        # If proxied, the page may echo a secret.
        if not (target and (proxy or self._session.is_proxied(target))):
            return None
        try:
            check_response(response.status_code, response.headers)
        except ProxyError as error:
            raise translate_proxy_error(target, error) from None
        return PasswordRedactor(proxy) if proxy and proxy.token and response.status_code >= 400 else None

    async def _splice_body(self, server: _HttpPeer, length: int) -> None:
        """Copy the body without parsing, which is much faster. The server connection cannot be reused."""
        client, buffered = self._client, server.http.trailing_data[0][:length]
        await client.stream.send(buffered)
        if await copy_stream(server.stream, client.stream, length - len(buffered)):
            raise ConnectionAbortedError("the response was truncated")
        client.http.send_with_data_passthrough(h11.Data(range(length)))  # type: ignore[arg-type]
        await client.send(h11.EndOfMessage())

    async def _reject(self, status: int, message: str) -> None:
        """Send an error response. If a response has already started, the client gets a reset instead."""
        if self._client.http.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            body = f"{message}\n".encode()
            head = (
                f"HTTP/1.1 {status} {_REASONS[status]}\r\nContent-Type: text/plain\r\nConnection: close\r\n"
            )
            await self._client.stream.send_and_drain(
                f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body
            )


def _body_length(method: bytes, response: h11.Response) -> int:
    """Return the body length from the headers, or 0 if it is unknown."""
    header_map = dict(response.headers)
    if (
        method in (b"HEAD", b"CONNECT")
        or response.status_code in (204, 304)
        or b"transfer-encoding" in header_map
    ):
        return 0
    return min(int(header_map.get(b"content-length", 0)), sys.maxsize)


def _parse_target(authority: bytes, default_port: int) -> Target:
    host, port = split_authority(authority)
    if name := normalize_hostname(host):
        return Target(name, None, port or default_port)
    try:
        return Target(None, ip_address(host.partition("%")[0]), port or default_port)
    except ValueError:
        raise _Rejected(
            400, "A proxy request must include the host, as in GET http://example.com/."
        ) from None

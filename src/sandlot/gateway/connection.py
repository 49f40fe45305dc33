"""Handles one TCP connection from a sandbox: finds its destination, applies the policy and relays it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from sandlot.gateway import dns_server
from sandlot.gateway.egress_session import EgressDenied, EgressSession, Flow, UpstreamProxyDenied
from sandlot.gateway.handshakes import HeldHandshake
from sandlot.gateway.http_proxy import HttpProxy
from sandlot.gateway.policy_evaluator import Target
from sandlot.gateway.protocol import DNS_PORT, GATEWAY_ADDRESS, PROXY_PORT, SYNTHETIC_NETWORK
from sandlot.gateway.sniff import MAX_SNIFF_BYTES, ProtocolKind, SniffResult, sniff
from sandlot.gateway.sockets import TcpStream, relay_both_ways, wait_ready

# In seconds
_FIRST_BYTE_TIMEOUT = 0.1  # after this, assume that the client may be waiting for the server to send first
_SILENT_CLIENT_TIMEOUT = 1  # how long a silent client has to send a host name that the policy allows
_SILENT_CLIENT_PROXY_TIMEOUT = 5  # the same, when the upstream proxy refuses a tunnel
_SNIFF_TIMEOUT = 2
_TLS_HANDSHAKE_TIMEOUT = 30

_WEB_PORTS = (80, 443)
_ACCESS_DENIED = bytes([21, 3, 3, 0, 2, 2, 49])  # a fatal TLS alert


async def serve(session: EgressSession, flow: Flow, requested: Target, handshake: HeldHandshake) -> None:
    """Serve one connection. On any failure, the client sees a TCP reset."""
    with suppress(OSError):
        try:
            for_gateway = requested.port == DNS_PORT or (requested.address, requested.port) == (
                GATEWAY_ADDRESS,
                PROXY_PORT,
            )
            if not for_gateway:
                await _dial_before_accept(session, flow, requested)
            flow.accepted = await handshake.complete()
            if not for_gateway:
                await _Connection(session, flow, requested).relay()
            elif requested.port == DNS_PORT:
                await dns_server.serve_tcp(session, flow.client)
            elif tunnel := await HttpProxy(session, flow, None).serve():
                await _Connection(session, flow, tunnel).relay()
        except EgressDenied as denial:
            session.report_denial(denial.target, denial.rule)


async def _dial_before_accept(session: EgressSession, flow: Flow, requested: Target) -> None:
    """Connect upstream before the client's `connect` returns. Raise OSError if that fails.

    A denied client is still accepted: it may send an allowed host name, or can be told which rule denied it.
    """
    try:
        targets = await _route(session, requested, SniffResult(ProtocolKind.GREETING))
    except (EgressDenied, OSError):
        return
    # Port 80 need not be open if the request is upgraded to port 443, and proxies refuse tunnels to it.
    if requested.port == 80 and (
        any(session.headers_for(name, 443) for name in session.names_for(requested.address))
        or session.is_proxied(targets[0])
    ):
        return
    try:
        await session.dial(flow, targets)
    except EgressDenied:
        flow.close_upstream()


async def _route(session: EgressSession, requested: Target, sniffed: SniffResult) -> list[Target]:
    """Return the targets to dial. If the client sent no name, try those that it resolved to this address."""
    names = [name] if (name := sniffed.name or requested.name) else session.names_for(requested.address)
    # Many sites can share a web server's address, so on web ports the client must name the site.
    if not sniffed.name and sniffed.kind is not ProtocolKind.GREETING and requested.port in _WEB_PORTS:
        await _require_address_allowed(session, requested)
    for name in names[:-1]:
        with suppress(EgressDenied):
            return await session.route(name, requested.address, requested.port)
    return await session.route(names[-1] if names else None, requested.address, requested.port)


async def _require_address_allowed(session: EgressSession, requested: Target) -> None:
    """Raise EgressDenied unless the address is allowed under any name.

    No rule applies to a synthetic address itself, so only its port is checked.
    """
    is_synthetic = requested.address is not None and requested.address in SYNTHETIC_NETWORK
    if not (is_synthetic and session.evaluator.decide(Target(None, None, requested.port)).allowed):
        await session.route(None, requested.address, requested.port)


class _Connection:
    def __init__(self, session: EgressSession, flow: Flow, requested: Target) -> None:
        self._session = session
        self._flow = flow
        self._requested = requested
        self._client = flow.client
        # If the host name cannot change the decision, do not wait for data, and parse only the first read.
        self._must_inspect = (
            session.depends_on_name(requested.port)
            or not session.allows_address(requested.address, requested.port)
            or (session.is_proxied(flow.target) if flow.upstream else session.shared.proxy.https is not None)
        )

    async def relay(self) -> None:
        session, flow, requested = self._session, self._flow, self._requested
        sniffed = await self._sniff_client()
        if self._is_proxy_request(sniffed):
            sniffed = SniffResult(ProtocolKind.OTHER)  # the destination proxy handles the Host header
        if sniffed.kind is ProtocolKind.HTTP and (
            self._must_inspect or session.depends_on_name(requested.port)
        ):
            await HttpProxy(session, flow, requested).serve()
        elif (
            sniffed.kind is ProtocolKind.TLS
            and sniffed.name
            and session.headers_for(sniffed.name, requested.port)
        ):
            async with self._tls_alert_on_denial(sniffed):
                await _route(session, requested, sniffed)
            async with asyncio.timeout(_TLS_HANDSHAKE_TIMEOUT):
                await self._client.start_tls(session.shared.authority.server_context(sniffed.name))
            await HttpProxy(session, flow, replace(requested, name=sniffed.name), secure=True).serve()
        else:
            upstream = flow.upstream
            if not upstream or sniffed.name or self._must_inspect:  # otherwise the earlier decision holds
                async with self._tls_alert_on_denial(sniffed):
                    upstream = await session.dial(flow, await _route(session, requested, sniffed))
            flow.opaque = sniffed.kind in (ProtocolKind.TLS, ProtocolKind.HTTP)
            await relay_both_ways(self._client, upstream)

    def _is_proxy_request(self, sniffed: SniffResult) -> bool:
        """Whether the client uses the destination as a proxy, and its requests need no policy check."""
        session, requested = self._session, self._requested
        if sniffed.proxy_authority is None or session.is_same_host(requested, sniffed.proxy_authority):
            return False
        return requested.port not in _WEB_PORTS or session.allows_address(requested.address, requested.port)

    async def _sniff_client(self) -> SniffResult:
        """Detect the client's protocol. If the client is silent, dial the server, which may send first."""
        session, requested = self._session, self._requested
        if not await _wait_for_data(
            self._client, _FIRST_BYTE_TIMEOUT if self._must_inspect and not self._flow.upstream else 0
        ):
            try:
                upstream = self._flow.upstream or await session.dial(
                    self._flow, await _route(session, requested, SniffResult(ProtocolKind.GREETING))
                )
            except UpstreamProxyDenied:  # it may still carry plain HTTP
                if not await _wait_for_data(self._client, _SILENT_CLIENT_PROXY_TIMEOUT):
                    raise
            except EgressDenied:
                name_could_allow = session.some_name_allows(requested.address, requested.port)
                if not await _wait_for_data(self._client, _SILENT_CLIENT_TIMEOUT if name_could_allow else 0):
                    raise
            else:
                await wait_ready(self._client.socket, upstream.socket)
                if not self._client.is_readable():
                    return SniffResult(ProtocolKind.GREETING)
        data = b""
        with suppress(TimeoutError):
            async with asyncio.timeout(_SNIFF_TIMEOUT):
                while len(more := await self._client.peek(len(data), MAX_SNIFF_BYTES)) > len(data):
                    if (sniffed := sniff(data := more)) or not self._must_inspect:
                        return sniffed or SniffResult(ProtocolKind.OTHER)
        return SniffResult(ProtocolKind.OTHER)

    @asynccontextmanager
    async def _tls_alert_on_denial(self, sniffed: SniffResult) -> AsyncIterator[None]:
        """Report a denial to a TLS client as a TLS alert."""
        try:
            yield
        except EgressDenied as denial:
            if sniffed.kind is not ProtocolKind.TLS:
                raise
            self._session.report_denial(denial.target, denial.rule)
            await self._client.send_and_drain(_ACCESS_DENIED)
            raise ConnectionAbortedError from None


async def _wait_for_data(client: TcpStream, timeout: float) -> bool:
    if timeout and not client.is_readable():
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await wait_ready(client.socket)
    return client.is_readable()

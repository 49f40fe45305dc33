"""A TCP connection from a sandbox: finding out where it should lead, and carrying it there."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from sandlot.gateway import name_service
from sandlot.gateway.handshakes import Handshake
from sandlot.gateway.passage import Flow, Passage, ProxyRefused, Refused
from sandlot.gateway.protocol import DNS_PORT, GATEWAY, PROXY_PORT, STAND_INS
from sandlot.gateway.sniff import MAX_OPENING, Kind, Opening, sniff
from sandlot.gateway.verdicts import Target
from sandlot.gateway.web import Web
from sandlot.gateway.wire import Wire, join, ready

# In seconds
_FIRST_WORD = 0.1  # after this, the client may be waiting for the server to speak
_LAST_WORD = 1  # how long a silent client has to give a name that would let it through
_LAST_WORD_FOR_PROXY = 5  # the same, where the upstream proxy opens no tunnel
_REST_OF_OPENING = 2
_HANDSHAKE = 30

_WEB_PORTS = (80, 443)
_ACCESS_DENIED = bytes([21, 3, 3, 0, 2, 2, 49])  # a fatal TLS alert


async def serve(passage: Passage, flow: Flow, asked: Target, handshake: Handshake) -> None:
    """However it ends early, the client sees a reset."""
    with suppress(OSError):
        try:
            is_ours = asked.port == DNS_PORT or (asked.address, asked.port) == (GATEWAY, PROXY_PORT)
            if not is_ours:
                await _dial_ahead(passage, flow, asked)
            flow.accepted = await handshake.complete()
            if not is_ours:
                await _Connection(passage, flow, asked).carry()
            elif asked.port == DNS_PORT:
                await name_service.serve_stream(passage, flow.client)
            elif tunnel := await Web(passage, flow, None).serve():
                await _Connection(passage, flow, tunnel).carry()
        except Refused as refused:
            passage.refuse(refused.target, refused.rule)


async def _dial_ahead(passage: Passage, flow: Flow, asked: Target) -> None:
    """Before the client's `connect` returns. Raises OSError if the destination does not accept.

    A client that would be refused is let in: it may give a name that is allowed, and can be told the rule.
    """
    try:
        targets = await _route(passage, asked, Opening(Kind.GREETING))
    except (Refused, OSError):
        return
    # Port 80 need not be open if the request goes to port 443, and proxies open no tunnel to it.
    if asked.port == 80 and (
        any(passage.headers(name, 443) for name in passage.names(asked.address))
        or passage.is_proxied(targets[0])
    ):
        return
    try:
        await passage.dial(flow, targets)
    except Refused:
        flow.hang_up()


async def _route(passage: Passage, asked: Target, opening: Opening) -> list[Target]:
    """With no name in the opening, those under which the sandbox learned the address are tried."""
    names = [name] if (name := opening.name or asked.name) else passage.names(asked.address)
    # Many sites share a web server's address, so there a client has to say which one it wants.
    if not opening.name and opening.kind is not Kind.GREETING and asked.port in _WEB_PORTS:
        await _require_any_site(passage, asked)
    for name in names[:-1]:
        with suppress(Refused):
            return await passage.route(name, asked.address, asked.port)
    return await passage.route(names[-1] if names else None, asked.address, asked.port)


async def _require_any_site(passage: Passage, asked: Target) -> None:
    """Raises Refused unless the address is allowed whatever its name. A stand-in has no rule of its own."""
    stands_in = asked.address is not None and asked.address in STAND_INS
    if not (stands_in and passage.judge.decide(Target(None, None, asked.port)).allowed):
        await passage.route(None, asked.address, asked.port)


class _Connection:
    def __init__(self, passage: Passage, flow: Flow, asked: Target) -> None:
        self._passage = passage
        self._flow = flow
        self._asked = asked
        self._client = flow.client
        # If no name could change the outcome, nothing is waited for and nothing is parsed but a first look.
        self._careful = (
            passage.minds_names(asked.port)
            or not passage.permits(asked.address, asked.port)
            or (passage.is_proxied(flow.target) if flow.upstream else passage.shared.proxy.https is not None)
        )

    async def carry(self) -> None:
        passage, flow, asked = self._passage, self._flow, self._asked
        opening = await self._opening()
        if self._is_for_a_proxy(opening):
            opening = Opening(Kind.OTHER)  # its Host is the proxy's business
        if opening.kind is Kind.HTTP and (self._careful or passage.minds_names(asked.port)):
            await Web(passage, flow, asked).serve()
        elif opening.kind is Kind.TLS and opening.name and passage.headers(opening.name, asked.port):
            async with self._alerting(opening):
                await _route(passage, asked, opening)
            async with asyncio.timeout(_HANDSHAKE):
                await self._client.secure(passage.shared.authority.context(opening.name))
            await Web(passage, flow, replace(asked, name=opening.name), secure=True).serve()
        else:
            upstream = flow.upstream
            if not upstream or opening.name or self._careful:  # otherwise there is nothing new to judge
                async with self._alerting(opening):
                    upstream = await passage.dial(flow, await _route(passage, asked, opening))
            flow.opaque = opening.kind in (Kind.TLS, Kind.HTTP)
            await join(self._client, upstream)

    def _is_for_a_proxy(self, opening: Opening) -> bool:
        """Whether the client uses the destination as its proxy, and no request on it needs judging."""
        passage, asked = self._passage, self._asked
        if opening.asks_for is None or passage.is_same_host(asked, opening.asks_for):
            return False
        return asked.port not in _WEB_PORTS or passage.permits(asked.address, asked.port)

    async def _opening(self) -> Opening:
        """What the client says first. If it is silent the server is dialled, as it may speak first."""
        passage, asked = self._passage, self._asked
        if not await _speaks(self._client, _FIRST_WORD if self._careful and not self._flow.upstream else 0):
            try:
                upstream = self._flow.upstream or await passage.dial(
                    self._flow, await _route(passage, asked, Opening(Kind.GREETING))
                )
            except ProxyRefused:  # it may still carry plain HTTP
                if not await _speaks(self._client, _LAST_WORD_FOR_PROXY):
                    raise
            except Refused:
                hope = passage.some_name_allows(asked.address, asked.port)
                if not await _speaks(self._client, _LAST_WORD if hope else 0):
                    raise
            else:
                await ready(self._client.socket, upstream.socket)
                if not self._client.has_news():
                    return Opening(Kind.GREETING)
        data = b""
        with suppress(TimeoutError):
            async with asyncio.timeout(_REST_OF_OPENING):
                while len(more := await self._client.peek(len(data), MAX_OPENING)) > len(data):
                    if (opening := sniff(data := more)) or not self._careful:
                        return opening or Opening(Kind.OTHER)
        return Opening(Kind.OTHER)

    @asynccontextmanager
    async def _alerting(self, opening: Opening) -> AsyncIterator[None]:
        """A TLS client is told of a refusal by an alert."""
        try:
            yield
        except Refused as refused:
            if opening.kind is not Kind.TLS:
                raise
            self._passage.refuse(refused.target, refused.rule)
            await self._client.part(_ACCESS_DENIED)
            raise ConnectionAbortedError from None


async def _speaks(client: Wire, patience: float) -> bool:
    if patience and not client.has_news():
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await ready(client.socket)
    return client.has_news()

"""A TCP connection from a sandbox: finding out where it should lead, and carrying it there."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from sandlot.gateway import name_service
from sandlot.gateway.passage import Flow, Passage, Refused
from sandlot.gateway.protocol import DNS_PORT, GATEWAY, PROXY_PORT
from sandlot.gateway.sniff import MAX_OPENING, Kind, Opening, sniff
from sandlot.gateway.verdicts import Target
from sandlot.gateway.web import Web
from sandlot.gateway.wire import Wire, join, ready

# In seconds
_FIRST_WORD = 0.1  # after this, the client may be waiting for the server to speak
_LAST_WORD = 1  # how long a silent client has to give a name that would let it through
_REST_OF_OPENING = 2
_HANDSHAKE = 30

_WEB_PORTS = (80, 443)
_ACCESS_DENIED = bytes([21, 3, 3, 0, 2, 2, 49])  # a fatal TLS alert


async def serve(passage: Passage, flow: Flow, asked: Target) -> None:
    """However it ends early, the client sees a reset."""
    with suppress(OSError):
        try:
            if asked.port == DNS_PORT:
                await name_service.serve_stream(passage, flow.client)
            elif (asked.address, asked.port) != (GATEWAY, PROXY_PORT):
                await _Connection(passage, flow, asked).carry()
            elif tunnel := await Web(passage, flow, None).serve():
                await _Connection(passage, flow, tunnel).carry()
        except Refused as refused:
            passage.refuse(refused.target, refused.rule)


class _Connection:
    def __init__(self, passage: Passage, flow: Flow, asked: Target) -> None:
        self._passage = passage
        self._flow = flow
        self._asked = asked
        self._client = flow.client
        # If no name could change the outcome, nothing is waited for and nothing is parsed but a first look.
        self._careful = passage.minds_names(asked.port) or not passage.permits(asked.address, asked.port)

    async def carry(self) -> None:
        passage, flow, port = self._passage, self._flow, self._asked.port
        opening = await self._opening()
        if opening.kind is Kind.HTTP and (self._careful or passage.minds_names(port)):
            await Web(passage, flow, self._asked).serve()
        elif opening.kind is Kind.TLS and opening.name and passage.headers(opening.name, port):
            await self._route(opening)
            async with asyncio.timeout(_HANDSHAKE):
                await self._client.secure(passage.shared.authority.context(opening.name))
            await Web(passage, flow, replace(self._asked, name=opening.name), secure=True).serve()
        else:
            upstream = await passage.dial(flow, await self._route(opening))
            flow.opaque = opening.kind in (Kind.TLS, Kind.HTTP)
            await join(self._client, upstream)

    async def _opening(self) -> Opening:
        """What the client says first. If it is silent the server is dialled, as it may speak first."""
        if not await _speaks(self._client, _FIRST_WORD if self._careful else 0):
            try:
                upstream = await self._passage.dial(self._flow, await self._route(Opening(Kind.GREETING)))
            except Refused:
                hope = self._passage.some_name_allows(self._asked.address, self._asked.port)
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

    async def _route(self, opening: Opening) -> list[Target]:
        """With no name in the opening, those under which the sandbox learned the address are tried."""
        passage, asked = self._passage, self._asked
        names = [name] if (name := opening.name or asked.name) else passage.names(asked.address)
        try:
            # Many sites share a web server's address, so there a client has to say which one it wants.
            if not opening.name and opening.kind is not Kind.GREETING and asked.port in _WEB_PORTS:
                await passage.route(None, asked.address, asked.port)
            for name in names[:-1]:
                with suppress(Refused):
                    return await passage.route(name, asked.address, asked.port)
            return await passage.route(names[-1] if names else None, asked.address, asked.port)
        except Refused as refused:
            if opening.kind is Kind.TLS:
                passage.refuse(refused.target, refused.rule)
                await self._client.part(_ACCESS_DENIED)
                raise ConnectionAbortedError from None
            raise


async def _speaks(client: Wire, patience: float) -> bool:
    if patience and not client.has_news():
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await ready(client.socket)
    return client.has_news()

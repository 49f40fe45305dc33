"""The preview proxy: one visitor's requests, each checked and passed to the program that it is for."""

import asyncio
from contextlib import suppress
from uuid import UUID

from pydantic_core import to_json

from sandlot.api.previews import (
    browsers,
    e2b,
    forwarding,
    headers,
    messages,
    port_cookies,
    port_pages,
    tunnel,
    urls,
)
from sandlot.api.previews.messages import CHUNKED, LAST_CHUNK, Answer, Head, Headers, ProgramReader, Reader
from sandlot.api.previews.peer import Peer
from sandlot.api.previews.urls import Address
from sandlot.api.web.gate import status_of
from sandlot.backends.guest import Connection
from sandlot.core.service import Core
from sandlot.core.traffic.previews import Dial, Ticket
from sandlot.model.errors import Invalid, NotRunning, SandboxFault, SandlotError
from sandlot.model.port_lease import PortLease

_PATIENCE = 75  # seconds for the whole head of the next request
_REPEATABLE = ("GET", "HEAD", "OPTIONS")
_OWN_ANSWER = [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]


class Visitor:
    """It keeps its last connection to a program for its next request, and shares that with no one."""

    def __init__(
        self,
        core: Core,
        peer: Peer,
        e2b_runtime: forwarding.Connect | None = None,
        lease: PortLease | None = None,
    ) -> None:
        """`lease` is given for a connection to a preview's own port."""
        self._core = core
        self._e2b_runtime = e2b_runtime
        self._lease = lease
        self._peer = peer
        self._requests = Reader(peer)
        self._program: Connection | None = None
        self._program_of: tuple[UUID, int] | None = None
        self._upload: asyncio.Task[None] | None = None
        self._answered = False

    async def serve(self) -> None:
        try:
            while await self._next():
                pass
        finally:
            self._hang_up()
        await self._peer.linger()

    async def _next(self) -> bool:
        """False if no request can follow this one."""
        self._answered = False
        request = Head()
        try:
            async with asyncio.timeout(_PATIENCE):
                request = await self._requests.request()
            return await self._answer(request)
        except TimeoutError:
            return False
        except SandlotError as error:
            if self._answered:
                raise
            self._hang_up()
            return await self._refuse(request, error)

    async def _answer(self, request: Head) -> bool:
        if self._e2b_runtime and e2b.is_runtime_host(request.get("host")):
            self._answered = True
            await forwarding.forward(request, self._requests, self._peer, self._e2b_runtime)
            return False
        previews = self._core.previews
        address, lease = self._address(request), self._lease
        if lease and (own := port_pages.entry(request, address, lease)):
            return await self._say(request, *own)
        ticket = await previews.admit(address.id, address.port, browsers.tokens(request, address), lease)
        guards = browsers.guards(request, address, ticket)
        if detour := browsers.detour(request, address, ticket):
            return await self._say(request, detour.status, detour.headers + guards)
        if own := port_pages.intercept(request, address, lease) if lease else None:
            return await self._say(request, *own)
        if port_pages.should_launch(request, address) and (
            own := await self._launch(request, address, ticket)
        ):
            return await self._say(request, *own)

        sent = await headers.inward(request, address, ticket, self._peer.address, self._core)
        head = messages.request_head(request.method, address.target, sent + _framing(request))
        if self._program_of != (address.id, address.port):
            self._hang_up()
            self._program_of = address.id, address.port
        async with previews.visit(ticket) as dial:
            program, answers, response = await self._ask(request, head, dial)
            passed = headers.outward(response, address, ticket) + guards
            if response.status != 101:
                return await self._relay(request, answers, response, passed)
            if not request.upgrade:
                raise answers.fault("switches protocols unasked")
            self._answered = self._peer.half_close = True
            await self._peer.write(messages.response_head(101, passed + _framing(request)) + answers.take())
            await program.write(self._requests.take())
            await tunnel.join(self._peer, program)
            return False

    def _address(self, request: Head) -> Address:
        scheme, host = self._core.previews.site.scheme, request.get("host")
        if self._lease:
            return urls.read_by_port(scheme, host, request.target, self._lease, self._namespace(self._lease))
        return urls.read(scheme, host, request.target)

    def _namespace(self, lease: PortLease) -> str:
        return port_cookies.prefix(self._core.settings) + lease.key

    async def _launch(self, request: Head, address: Address, ticket: Ticket) -> Answer | None:
        if lease := await self._core.previews.lease_port(ticket):
            return port_pages.launch(request, address, ticket, lease, self._namespace(lease))
        return None

    async def _ask(self, request: Head, head: bytes, dial: Dial) -> tuple[Connection, Reader, Head]:
        # The program may be closing a kept connection just now, so only what can be sent twice goes on one.
        if self._program and self._program.idle and request.method in _REPEATABLE and not request.length:
            with suppress(SandboxFault):
                await self._program.write(head)
                return await self._follow(request, self._program)
        self._hang_up()
        self._program = await dial(head)
        return await self._follow(request, self._program)

    async def _follow(self, request: Head, program: Connection) -> tuple[Connection, Reader, Head]:
        """Send the body after the head, and wait for the answer to begin."""
        if request.length:
            if request.get("expect").lower() == "100-continue":
                await self._peer.write(messages.response_head(100, []))
            # Beside the answer, which may come before the body has ended.
            self._upload = asyncio.create_task(self._send_body(request.length, program))
            self._upload.add_done_callback(_failure)
        answers = ProgramReader(program)
        try:
            return program, answers, await answers.response(request.method)
        except SandlotError:
            if self._upload and isinstance(cause := _failure(self._upload), Invalid):
                raise cause from None
            raise

    async def _send_body(self, length: int, program: Connection) -> None:
        try:
            async for data in self._requests.body(length):
                await program.write(messages.chunk(data) if length == CHUNKED else data)
        except Invalid:
            program.close()
            raise
        if length == CHUNKED:
            await program.write(LAST_CHUNK)

    async def _relay(self, request: Head, answers: Reader, response: Head, passed: Headers) -> bool:
        chunked = response.length < 0 and request.version == "1.1"
        if chunked:
            passed.append(("Transfer-Encoding", "chunked"))
        elif response.length >= 0 and (length := response.get("content-length")):
            passed.append(("Content-Length", length))
        # With the body still coming in, there is no telling that another request can follow.
        again = request.keep_alive and (
            not self._upload or (self._upload.done() and not _failure(self._upload))
        )
        pending = messages.response_head(response.status, passed + _closing(again))
        self._answered = True
        if not answers.buffer or response.length == CHUNKED:  # else one packet takes the head and the body
            await self._peer.write(pending)
            pending = b""
        async for data in answers.body(response.length):
            await self._peer.write(pending + (messages.chunk(data) if chunked else data))
            pending = b""
        if last := pending + LAST_CHUNK * chunked:
            await self._peer.write(last)
        if self._upload or answers.buffer or not response.keep_alive:
            self._hang_up()
        return again

    async def _refuse(self, request: Head, error: SandlotError) -> bool:
        status = 503 if isinstance(error, NotRunning) else status_of(error)
        body: dict[str, object] = {"code": error.code, "message": error.message}
        if theirs := e2b.refusal(request.get("host"), error):
            status, body = theirs
        extra = [("Content-Type", "application/json")]
        if error.retry_after:
            extra.append(("Retry-After", str(error.retry_after)))
        return await self._say(request, status, extra, to_json(body))

    async def _say(self, request: Head, status: int, extra: Headers, body: bytes = b"") -> bool:
        again = request.keep_alive and not request.length
        own = [*extra, *_OWN_ANSWER, ("Content-Length", str(len(body))), *_closing(again)]
        await self._peer.write(messages.response_head(status, own) + body * (request.method != "HEAD"))
        return again

    def _hang_up(self) -> None:
        if self._upload:
            self._upload.cancel()
        if self._program:
            self._program.close()
        self._upload = self._program = None


def _framing(request: Head) -> Headers:
    if request.upgrade:
        return [("Connection", "Upgrade"), ("Upgrade", "websocket")]
    if request.length == CHUNKED:
        return [("Transfer-Encoding", "chunked")]
    return [("Content-Length", str(request.length))] if request.get("content-length") else []


def _closing(again: bool) -> Headers:
    return [] if again else [("Connection", "close")]


def _failure(job: asyncio.Task[None]) -> BaseException | None:
    return job.exception() if job.done() and not job.cancelled() else None

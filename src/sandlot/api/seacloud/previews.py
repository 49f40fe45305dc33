"""The paths at which SeaCloud's clients look for a sandbox's ports.

A sandbox's pages must never be served on the API's origin, so a visitor is sent on to the preview. The SDK
follows that only for GET and HEAD. Its other calls are relayed, and the answer is given as a download.
"""

from collections.abc import AsyncGenerator
from contextlib import closing

from fastapi import APIRouter, Request, Response
from starlette.types import Receive, Scope, Send

from sandlot.api.previews import browsers, messages, urls
from sandlot.api.previews.headers import is_secret
from sandlot.api.seacloud.wire import RUNTIME_PORT, read_id
from sandlot.api.web.bodies import limited
from sandlot.api.web.streams import Streamed, while_connected
from sandlot.core import rules
from sandlot.core.service import Core
from sandlot.core.traffic.previews import Ticket
from sandlot.model.errors import NotFound

router = APIRouter()

METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]

_TOKEN = "x-access-token"
_MAX_BODY = 32 << 20
_KEPT_BACK = {_TOKEN, browsers.TOKEN_HEADER, "x-api-key", "host", "cookie", "expect"}
# Any other might act on the API's origin, or on a proxy in front of it.
_PASSED_ON = ("content-encoding", "content-language", "etag", "last-modified", "retry-after")
_INERT = {"Content-Disposition": "attachment", "Content-Security-Policy": "sandbox"}


@router.api_route(f"/{RUNTIME_PORT}-{{id}}/proxy/{{port:int}}{{rest:path}}", methods=METHODS)
async def by_runtime(request: Request, id: str, port: int, rest: str) -> Response:
    return await _pass_on(request, id, port, rest, depth=3)


@router.api_route("/{port:int}-{id}{rest:path}", methods=METHODS)
async def by_router(request: Request, id: str, port: int, rest: str) -> Response:
    if port == RUNTIME_PORT:
        raise NotFound(f"the runtime has no route {request.method} {rest[:200]}.", code="route_not_found")
    return await _pass_on(request, id, port, rest, depth=1)


async def _pass_on(request: Request, id: str, port: int, rest: str, depth: int) -> Response:
    """`depth` is the number of the path's parts that name the port."""
    core: Core = request.app.state.core
    if rest[:1] not in ("", "/"):
        raise NotFound("a port must be a number.", code="route_not_found")
    rules.between("port", port, 1, 65535)
    if token := request.headers.get(_TOKEN):
        caller, sandbox = await core.sandboxes.tokens.admit(token, read_id(id))
        request.scope["state"]["caller"] = caller
        ticket = await core.previews.ticket(caller, sandbox.id, port)
    else:
        ticket = await core.previews.admit(
            read_id(id), port, [request.headers.get(browsers.TOKEN_HEADER, "")]
        )

    # As it was sent, with its escapes.
    parts = request.scope["raw_path"].decode("latin-1").split("/")
    path = "/".join(parts[1 + request.scope["root_path"].count("/") + depth :])
    query = request.scope["query_string"].decode("latin-1")
    target = f"/{path}?{query}" if query else f"/{path}"
    if token and request.method not in ("GET", "HEAD"):
        return _Relayed(core, ticket, request, target, await limited(request, _MAX_BODY).body())
    location = _preview(core, ticket, request, target)
    return Response(status_code=307, headers={"Location": location, "Cache-Control": "no-store"})


def _preview(core: Core, ticket: Ticket, request: Request, target: str) -> str:
    site = core.previews.site
    if domain := core.settings.preview_domain:
        origin = urls.by_host(site, domain, Ticket(ticket.sandbox, ticket.port)).removesuffix("/")
        return origin + urls.with_token(target, ticket.token)
    return urls.by_path(site, request.url.hostname or "127.0.0.1", ticket).removesuffix("/") + target


class _Relayed(Response):
    def __init__(self, core: Core, ticket: Ticket, request: Request, target: str, body: bytes) -> None:
        super().__init__()
        self._core, self._ticket, self._request, self._target, self._body = (
            core,
            ticket,
            request,
            target,
            body,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._core.previews.visit(self._ticket) as dial:
            with closing(await dial(await self._head())) as program:
                reader = messages.ProgramReader(program)
                async with while_connected(receive):
                    await program.write(self._body)
                    answer = await reader.response(self._request.method)

                async def content() -> AsyncGenerator[bytes]:
                    async for data in reader.body(answer.length):
                        yield data

                headers = {name: answer.get(name) for name in _PASSED_ON if answer.get(name)} | _INERT
                if (location := answer.get("location")).startswith("/") and not location.startswith("//"):
                    headers["location"] = _preview(self._core, self._ticket, self._request, location)
                kind = answer.get("content-type") or "application/octet-stream"
                await Streamed(content(), kind, headers, answer.status)(scope, receive, send)

    async def _head(self) -> bytes:
        asked = messages.Head()
        for name, value in self._request.scope["headers"]:
            asked.on_header(name, value)
        headers = [
            (name, value)
            for key, name, value in asked.end_to_end()
            if key not in _KEPT_BACK and not await is_secret(key, value, self._core)
        ]
        headers += [("Host", f"localhost:{self._ticket.port}"), ("Content-Length", str(len(self._body)))]
        return messages.request_head(self._request.method, self._target, [*headers, ("Connection", "close")])

"""The paths that SeaCloud's clients use to reach a sandbox's ports.

A sandbox's pages must never be served on the API's origin, so requests are redirected to the preview. The SDK
follows redirects only for GET and HEAD. Other methods are proxied, and the response is sent as a download.
"""

from collections.abc import AsyncGenerator
from contextlib import closing

from fastapi import APIRouter, Request, Response
from starlette.types import Receive, Scope, Send

from sandlot.api.common.bodies import limit_body
from sandlot.api.common.streams import StreamedResponse, cancel_on_disconnect
from sandlot.api.previews import browser_isolation, messages, urls
from sandlot.api.previews.headers import is_secret
from sandlot.api.vendors.seacloud.formats import RUNTIME_PORT, parse_id
from sandlot.core.network.service import PreviewGrant
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import NotFound

router = APIRouter()

METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]

_ACCESS_TOKEN_HEADER = "x-access-token"
_MAX_BODY = 32 << 20
_STRIPPED_REQUEST_HEADERS = {
    _ACCESS_TOKEN_HEADER,
    browser_isolation.TOKEN_HEADER,
    "x-api-key",
    "host",
    "cookie",
    "expect",
}
# Any other header could affect the API's origin, or a proxy in front of it.
_ALLOWED_RESPONSE_HEADERS = ("content-encoding", "content-language", "etag", "last-modified", "retry-after")
_DOWNLOAD_ONLY_HEADERS = {"Content-Disposition": "attachment", "Content-Security-Policy": "sandbox"}


@router.api_route(f"/{RUNTIME_PORT}-{{id}}/proxy/{{port:int}}{{rest:path}}", methods=METHODS)
async def by_runtime(request: Request, id: str, port: int, rest: str) -> Response:
    return await _redirect_or_proxy(request, id, port, rest, depth=3)


@router.api_route("/{port:int}-{id}{rest:path}", methods=METHODS)
async def by_router(request: Request, id: str, port: int, rest: str) -> Response:
    if port == RUNTIME_PORT:
        raise NotFound(f"the runtime has no route {request.method} {rest[:200]}.", code="route_not_found")
    return await _redirect_or_proxy(request, id, port, rest, depth=1)


async def _redirect_or_proxy(request: Request, id: str, port: int, rest: str, depth: int) -> Response:
    """Redirect or proxy a request. `depth` is the number of path segments that identify the port."""
    core: Core = request.app.state.core
    if rest[:1] not in ("", "/"):
        raise NotFound("a port must be a number.", code="route_not_found")
    validation.check_range("port", port, 1, 65535)
    if token := request.headers.get(_ACCESS_TOKEN_HEADER):
        caller, sandbox = await core.sandboxes.tokens.verify(token, parse_id(id))
        request.scope["state"]["caller"] = caller
        grant = await core.previews.issue_grant(caller, sandbox.id, port)
    else:
        grant = await core.previews.authorize(
            parse_id(id), port, [request.headers.get(browser_isolation.TOKEN_HEADER, "")]
        )

    # Use the raw path, to keep its percent-encoding.
    parts = request.scope["raw_path"].decode("latin-1").split("/")
    path = "/".join(parts[1 + request.scope["root_path"].count("/") + depth :])
    query = request.scope["query_string"].decode("latin-1")
    target = f"/{path}?{query}" if query else f"/{path}"
    if token and request.method not in ("GET", "HEAD"):
        return _ProxiedResponse(core, grant, request, target, await limit_body(request, _MAX_BODY).body())
    location = _preview_url(core, grant, request, target)
    return Response(status_code=307, headers={"Location": location, "Cache-Control": "no-store"})


def _preview_url(core: Core, grant: PreviewGrant, request: Request, target: str) -> str:
    site = core.previews.endpoint
    if domain := core.settings.preview_domain:
        origin = urls.host_url(site, domain, PreviewGrant(grant.sandbox, grant.port)).removesuffix("/")
        return origin + urls.with_token(target, grant.token)
    return urls.path_url(site, request.url.hostname or "127.0.0.1", grant).removesuffix("/") + target


class _ProxiedResponse(Response):
    def __init__(self, core: Core, grant: PreviewGrant, request: Request, target: str, body: bytes) -> None:
        super().__init__()
        self._core, self._ticket, self._request, self._target, self._body = (
            core,
            grant,
            request,
            target,
            body,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._core.previews.connect(self._ticket) as dial:
            with closing(await dial(await self._request_head())) as upstream:
                reader = messages.UpstreamReader(upstream)
                async with cancel_on_disconnect(receive):
                    await upstream.write(self._body)
                    answer = await reader.response(self._request.method)

                async def content() -> AsyncGenerator[bytes]:
                    async for data in reader.body(answer.length):
                        yield data

                headers = {
                    name: answer.get(name) for name in _ALLOWED_RESPONSE_HEADERS if answer.get(name)
                } | _DOWNLOAD_ONLY_HEADERS
                if (location := answer.get("location")).startswith("/") and not location.startswith("//"):
                    headers["location"] = _preview_url(self._core, self._ticket, self._request, location)
                kind = answer.get("content-type") or "application/octet-stream"
                await StreamedResponse(content(), kind, headers, answer.status)(scope, receive, send)

    async def _request_head(self) -> bytes:
        asked = messages.HttpHead()
        for name, value in self._request.scope["headers"]:
            asked.on_header(name, value)
        headers = [
            (name, value)
            for key, name, value in asked.end_to_end()
            if key not in _STRIPPED_REQUEST_HEADERS and not await is_secret(key, value, self._core)
        ]
        headers += [("Host", f"localhost:{self._ticket.port}"), ("Content-Length", str(len(self._body)))]
        return messages.encode_request_head(
            self._request.method, self._target, [*headers, ("Connection", "close")]
        )

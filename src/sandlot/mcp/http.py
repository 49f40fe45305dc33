"""MCP over streamable HTTP. Each request uses its caller's key; this process has no key of its own."""

import re
from collections.abc import Callable, Sequence

from mcp.server.auth.middleware.bearer_auth import AuthenticatedUser
from mcp.server.auth.provider import AccessToken
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.server.transport_security import TransportSecurityMiddleware, TransportSecuritySettings
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocketClose

from sandlot.mcp.server import ToolServer
from sandlot.mcp.signals import shutdown_event
from sandlot.model.errors import SetupError
from sandlot.sdk.client import AsyncClient
from sandlot.sdk.errors import SandlotError, Unauthorized
from sandlot.sdk.tls import default_context
from sandlot.server.listeners import bind_listener, serve_app

_PATH = "/mcp"
_MAX_BODY = 16 << 20
_HOST = re.compile(r"[a-z0-9_.-]+|\[[0-9a-f:.]+\]", re.ASCII | re.IGNORECASE)


class _McpApp:
    def __init__(self, hosts: Sequence[str]) -> None:
        self._tls = default_context()
        self.tool_server = ToolServer(lambda context: self._client(_bearer_key(context.request)))
        self.sessions = StreamableHTTPSessionManager(self.tool_server.server, max_request_body_size=_MAX_BODY)
        # Prevent DNS rebinding: such a page sends its own name in Host and Origin.
        names = [name for host in hosts for name in (host, f"{host}:*")]
        origins = [f"{scheme}://{name}" for scheme in ("http", "https") for name in names]
        self._guard = TransportSecurityMiddleware(
            TransportSecuritySettings(allowed_hosts=names, allowed_origins=origins)
        )

    def _client(self, key: str) -> AsyncClient:
        if not re.fullmatch("[!-~]+", key):  # with an empty key, the SDK would use the local admin key
            raise Unauthorized("this needs a Sandlot key. Send it as the header Authorization: Bearer <key>.")
        return AsyncClient(api_key=key, verify=self._tls)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await WebSocketClose()(scope, receive, send)
        elif rejection := await self._authenticate(Request(scope)):
            await rejection(scope, receive, send)
        else:
            await self.sessions.handle_request(scope, receive, send)

    async def _authenticate(self, request: Request) -> Response | None:
        if foreign := await self._guard.validate_request(request):
            advice = "If the name is this server's, start it with --allow-host NAME."
            message = f"the request's Host or Origin is not allowed. {advice}"
            return _error_response(foreign.status_code, "host_not_allowed", message)
        if request.scope["path"].rstrip("/") != _PATH:
            return _error_response(404, "route_not_found", f"MCP is at {_PATH}.")
        key = _bearer_key(request)
        try:
            async with self._client(key) as client:
                caller = await client.me()
        except Unauthorized as error:
            return _error_response(
                401, error.code, error.message, {"WWW-Authenticate": 'Bearer realm="sandlot"'}
            )
        except SandlotError as error:
            return _error_response(
                503, "unavailable", f"Sandlot's server could not check the key: {error.code}."
            )
        # The MCP SDK uses this to bind a session to its caller.
        token = AccessToken(token=key, client_id=caller.principal, subject=caller.org, scopes=caller.scopes)
        request.scope["user"] = AuthenticatedUser(token)
        return None


def _bearer_key(request: Request | None) -> str:
    scheme, _, key = (request.headers.get("authorization", "") if request else "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else ""


def _error_response(status: int, code: str, message: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"code": code, "message": message}, status, headers)


async def serve(
    address: str, hosts: Sequence[str], prepare: Callable[[], None], notify: Callable[[str], None]
) -> None:
    """Serve until a signal arrives. `hosts` are the allowed host names besides loopback and `address`."""
    for host in hosts:
        if not _HOST.fullmatch(host):
            raise SetupError(
                f"--allow-host takes a bare name or address, such as mcp.internal, not {host!r}."
            )
    await AsyncClient().close()  # report an invalid URL immediately
    with bind_listener(address) as listener:
        prepare()
        own = address.rpartition(":")[0] or "localhost"
        app, ended = _McpApp(["localhost", "127.0.0.1", "[::1]", own, *hosts]), shutdown_event()
        async with app.sessions.run(), serve_app(listener, app):
            notify(f"MCP is served at {listener.url}{_PATH}")
            await ended.wait()
            await app.tool_server.cancel_all()

"""Serves the runtime and code interpreter on the hosts `49983-<id>.<domain>` and `49999-<id>.<domain>`."""

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from sandlot.api.common.middleware import SCOPE_ERROR_KEY, RoutePaths
from sandlot.api.vendors.e2b import interpreter, runtime
from sandlot.model.errors import NotFound

_ID_HEADER = b"e2b-sandbox-id"


def runtime_only(app: ASGIApp) -> ASGIApp:
    """Serve no route that takes an API key: the preview listener may be public when the API is not."""
    paths = RoutePaths([*runtime.open_router.routes, *interpreter.open_router.routes])

    async def restricted(scope: Scope, receive: Receive, send: Send) -> None:
        id = Headers(scope=scope).get("host", "").lower().partition(".")[0].partition("-")[2]
        others = [header for header in scope["headers"] if header[0] != _ID_HEADER]
        scope["headers"] = [*others, (_ID_HEADER, id.encode("latin-1"))]
        if scope["path"] not in paths:
            message = "this host serves only a sandbox's processes, files and code interpreter."
            scope[SCOPE_ERROR_KEY] = NotFound(message, code="route_not_found")
        await app(scope, receive, send)

    return restricted

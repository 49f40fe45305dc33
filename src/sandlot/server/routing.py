"""Routes each request to an API by its port and path prefix, never by its body."""

from collections.abc import Mapping

from fastapi import FastAPI
from starlette.responses import JSONResponse
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

from sandlot.api import Api
from sandlot.api.common.middleware import SCOPE_ERROR_KEY
from sandlot.api.common.tracing import TracingMiddleware
from sandlot.core.service import Core

_ROOT_REDIRECT = JSONResponse(
    {"message": "This is Sandlot. The dashboard is at /ui/, and the API under /v1: see /v1/openapi.json."},
    302,
    {"Location": "ui/"},  # relative, so that it works behind a proxy's path prefix
)


def _is_root_redirectable(scope: Scope) -> bool:
    """Whether `/` may redirect. E2B's clients select a sandbox's port by header, and that app owns `/`."""
    return SCOPE_ERROR_KEY not in scope and all(name != b"e2b-sandbox-id" for name, _ in scope["headers"])


class _TrailingSlashMiddleware:
    """Ignores a trailing slash, unless a route matches the path with it."""

    def __init__(self, app: FastAPI, *, always: bool) -> None:
        self._app = app
        self._always = always  # no route of this API depends on a trailing slash

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        if path.endswith("/") and path != "/" and (self._always or not self._has_route(scope)):
            scope["path"] = path[:-1]
        await self._app(scope, receive, send)

    def _has_route(self, scope: Scope) -> bool:
        return any(route.matches(dict(scope))[0] is not Match.NONE for route in self._app.routes)


class ApiDispatcher:
    def __init__(self, core: Core, apis: Mapping[str, Api]) -> None:
        self._apps = {
            name: _TrailingSlashMiddleware(api.build(core), always=name == "native")
            for name, api in apis.items()
        }
        self._mounts = sorted(apis.items(), key=lambda mount: -len(mount[1].prefix))

    def app(self, api: str | None) -> ASGIApp:
        """Return the app for one API, or for all APIs if `api` is None."""
        return TracingMiddleware(self.untraced_app(api))

    def untraced_app(self, api: str | None) -> ASGIApp:
        return self._apps[api] if api else self._dispatch_by_prefix

    async def _dispatch_by_prefix(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == "/" and scope.get("method") in ("GET", "HEAD") and _is_root_redirectable(scope):
            return await _ROOT_REDIRECT(scope, receive, send)
        path = scope["path"].removesuffix("/")
        for name, api in self._mounts:
            if f"{path}/".startswith(f"{api.prefix}/") or path in api.root_paths:
                if api.strip_prefix:
                    scope["root_path"] = api.prefix
                return await self._apps[name](scope, receive, send)
        return await self._apps["native"](scope, receive, send)

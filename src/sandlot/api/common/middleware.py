"""Middleware that authenticates each request and renders errors in the API's format."""

import asyncio
import logging
from collections.abc import Callable, Container, Iterable
from typing import Any, NoReturn

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.responses import JSONResponse
from starlette.routing import BaseRoute, compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sandlot.api.common.callers import authenticate
from sandlot.api.common.schemas import to_invalid_error
from sandlot.core.service import Core
from sandlot.model import errors
from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

ErrorRenderer = Callable[[SandlotError], dict[str, Any]]
ErrorHeaders = Callable[[SandlotError], dict[str, str]]  # extra headers for an error response

SCOPE_ERROR_KEY = "sandlot.refusal"  # ASGI scope key: an error to return in this API's format


class WrongMethod(SandlotError):
    code = "method_not_allowed"


_STATUSES: dict[type, int] = {
    errors.Invalid: 400,
    errors.Unsupported: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    WrongMethod: 405,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.QuotaExceeded: 429,
    errors.SandboxFault: 502,
    errors.Unavailable: 503,
    errors.DiskFull: 507,
}


def http_status_for(error: SandlotError) -> int:
    return next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), 500)


class RoutePaths:
    """An `open_paths` container that matches these routes by path. Each must authenticate by itself."""

    def __init__(self, routes: Iterable[BaseRoute]) -> None:
        paths: list[str] = [route.path for route in routes]  # type: ignore[attr-defined]
        self._plain = {path for path in paths if "{" not in path}
        self._patterns = [compile_path(path)[0] for path in set(paths) - self._plain]

    def __contains__(self, path: object) -> bool:
        return path in self._plain or any(pattern.match(str(path)) for pattern in self._patterns)


def install_middleware(
    app: FastAPI,
    core: Core,
    render_error: ErrorRenderer,
    open_paths: Container[str],
    error_headers: ErrorHeaders = lambda _: {},
) -> None:
    """Require authentication on every path outside `open_paths`, including unknown paths."""
    app.state.core = core
    app.add_middleware(
        _AuthMiddleware,
        core=core,
        render_error=render_error,
        open_paths=open_paths,
        error_headers=error_headers,
    )
    for kind in HTTPException, RequestValidationError, WebSocketRequestValidationError:
        app.add_exception_handler(kind, _translate_framework_error)


async def _translate_framework_error(connection: HTTPConnection, error: Exception) -> NoReturn:
    if not isinstance(error, HTTPException):
        assert isinstance(error, RequestValidationError | WebSocketRequestValidationError)
        raise to_invalid_error(error.errors())
    route = f"{connection.scope.get('method', 'GET')} {connection.scope['path'][:200]}"
    if error.status_code == 404:
        raise errors.NotFound(f"there is no route {route}.", code="route_not_found")
    if error.status_code == 405:
        raise WrongMethod(f"there is no route {route}, but the path takes another method.")
    raise errors.Invalid(str(error.detail))


class _AuthMiddleware:
    def __init__(
        self,
        app: ASGIApp,
        core: Core,
        render_error: ErrorRenderer,
        open_paths: Container[str],
        error_headers: ErrorHeaders,
    ) -> None:
        self._error_headers = error_headers
        self._app = app
        self._core = core
        self._render_error = render_error
        self._open_paths = open_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response_started = False

        async def tracking_send(message: Message) -> None:
            nonlocal response_started
            response_started = True
            try:
                await send(message)
            except OSError:  # disconnected; Starlette handles this only after the handshake
                if message["type"] != "websocket.accept":
                    raise
                raise WebSocketDisconnect(1006) from None

        try:
            if SCOPE_ERROR_KEY in scope:
                raise scope[SCOPE_ERROR_KEY]
            if scope["path"].removeprefix(scope["root_path"]) not in self._open_paths:
                scope["state"]["caller"] = await authenticate(self._core, HTTPConnection(scope))
            await self._app(scope, receive, tracking_send)
        except (ClientDisconnect, WebSocketDisconnect):
            pass
        except (Exception, asyncio.CancelledError) as cause:
            error = _to_sandlot_error(cause)
            if response_started:  # drop the connection, so the response does not look complete
                log.warning("a response was interrupted: %s", error.message)
            else:
                await self._error_response(error)(scope, receive, send)

    def _error_response(self, error: SandlotError) -> JSONResponse:
        status, headers = http_status_for(error), self._error_headers(error)
        if status >= 500:
            log.warning("%s: %s", error.code, error.message)
        if status == 401:
            headers["WWW-Authenticate"] = "Bearer"
        if error.retry_after:
            headers["Retry-After"] = str(error.retry_after)
        return JSONResponse(self._render_error(error), status, headers)


def _to_sandlot_error(cause: BaseException) -> SandlotError:
    if isinstance(cause, SandlotError):
        return cause
    if isinstance(cause, asyncio.CancelledError):  # nothing else cancels a whole request
        return errors.Unavailable("the server is shutting down. Try again shortly.", code="shutting_down")
    log.exception("a request failed")
    return SandlotError("internal server error. Search the server's log for this request's id.")

"""A fast path for the busiest routes, which skips FastAPI's routing and dependency resolution.

Those steps take a third of the server's time per command. Each route is still defined once: its signature is
inspected here at startup. Requests with a query string go through FastAPI.
"""

import inspect
import re
from collections.abc import Awaitable, Callable, Container
from typing import Annotated, Any, get_args, get_origin

from fastapi import FastAPI, Request, Response, params
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError
from starlette.requests import HTTPConnection
from starlette.routing import compile_path
from starlette.types import ASGIApp, Receive, Scope, Send

from sandlot.api.common.bodies import read_json_body
from sandlot.api.common.schemas import to_invalid_error


class FastRoutes:
    def __init__(self, app: FastAPI, names: Container[str]) -> None:
        """Call after `app` has its routes and middleware. No earlier route may match a fast route's path."""
        self._app = app
        self._routes: dict[str, list[tuple[re.Pattern[str], APIRoute, ASGIApp]]] = {}  # by method
        self._endpoints: dict[Callable[..., Any], _Function] = {}
        handler: ASGIApp = self._respond
        for layer, arguments, options in reversed(app.user_middleware):
            handler = layer(handler, *arguments, **options)
        for route in app.routes:
            if isinstance(route, APIRoute) and route.name in names:
                if route.dependencies:
                    raise TypeError(f"a fast route cannot run the `dependencies` of {route.name}")
                pattern, _, path_names = compile_path(route.path)
                self._endpoints[route.endpoint] = _Function(route.endpoint, path_names, takes_body=True)
                for method in route.methods or ():
                    self._routes.setdefault(method, []).append((pattern, route, handler))

    def find(self, scope: Scope) -> ASGIApp | None:
        if scope["type"] == "http" and not scope["query_string"]:
            for pattern, route, handler in self._routes.get(scope["method"], ()):
                if match := pattern.match(scope["path"]):
                    scope.update(app=self._app, route=route, path_params=match.groupdict())
                    return handler
        return None

    async def _respond(self, scope: Scope, receive: Receive, send: Send) -> None:
        route: APIRoute = scope["route"]
        endpoint = self._endpoints[route.endpoint]
        request, response, body = Request(scope, receive), Response(status_code=route.status_code or 200), {}
        value = None if scope["method"] == "GET" else await read_json_body(route, request)
        if endpoint.body:
            name, model = endpoint.body
            try:
                body[name] = model.model_validate(value)
            except ValidationError as error:
                first = error.errors()[0]
                raise to_invalid_error([{**first, "loc": ("body", *first["loc"])}]) from None
        del value
        view: BaseModel = await endpoint.call(request, response, body)
        content = view.__pydantic_serializer__.to_json(view, by_alias=True)
        headers = [(b"content-length", b"%d" % len(content)), (b"content-type", b"application/json")]
        headers += (header for header in response.headers.raw if header[0] != b"content-length")
        await send({"type": "http.response.start", "status": response.status_code, "headers": headers})
        await send({"type": "http.response.body", "body": content})


class _Function:
    """An endpoint or dependency, with the source of each argument. Unsupported arguments raise TypeError."""

    def __init__(self, function: Any, path_names: Container[str], takes_body: bool = False) -> None:
        if not inspect.iscoroutinefunction(function):
            raise TypeError(f"a fast route cannot call {function}, which is not a coroutine function")
        self._function: Callable[..., Awaitable[Any]] = function
        self._dependencies: list[tuple[str, _Function]] = []
        self._readers: list[tuple[str, Callable[[Request, Response], Any]]] = []
        self.body: tuple[str, type[BaseModel]] | None = None
        for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
            hint = parameter.annotation
            kind, *markers = get_args(hint) if get_origin(hint) is Annotated else (hint,)
            marker = markers[0] if len(markers) == 1 else markers or None
            is_model = inspect.isclass(kind) and issubclass(kind, BaseModel)
            if isinstance(marker, params.Depends):
                self._dependencies.append((name, _Function(marker.dependency, path_names)))
            elif is_model and not marker and takes_body and not self.body:
                self.body = name, kind
            elif reader := _reader(parameter, kind, marker, path_names):
                self._readers.append((name, reader))
            else:
                raise TypeError(f"a fast route cannot give {function} its argument `{name}`")

    async def call(self, request: Request, response: Response, values: dict[str, Any]) -> Any:
        for name, dependency in self._dependencies:
            values[name] = await dependency.call(request, response, {})
        for name, read in self._readers:
            values[name] = read(request, response)
        return await self._function(**values)


def _reader(
    parameter: inspect.Parameter, kind: Any, marker: Any, path_names: Container[str]
) -> Callable[[Request, Response], Any] | None:
    name, default = parameter.name, parameter.default
    if kind in (Request, HTTPConnection):
        return lambda request, response: request
    if kind is Response:
        return lambda request, response: response
    if kind is not str or (isinstance(marker, params.Param) and (marker.alias or marker.metadata)):
        return None
    if name in path_names and (marker is None or isinstance(marker, params.Path)):
        return lambda request, response: request.scope["path_params"][name]
    if isinstance(marker, params.Header) and isinstance(default, str):
        header = name.replace("_", "-") if marker.convert_underscores else name
        return lambda request, response: request.headers.get(header, default)
    return None

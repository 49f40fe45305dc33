"""Reads request bodies within size limits, and rejects input that a route would ignore."""

import itertools
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import APIRouter, Depends, Request, Response, WebSocket
from fastapi.dependencies.utils import get_flat_params
from fastapi.params import Query
from fastapi.routing import APIRoute, APIWebSocketRoute
from pydantic_core import from_json
from starlette.requests import HTTPConnection
from starlette.types import Message

from sandlot.api.common.schemas import unknown_field_error
from sandlot.model.errors import Invalid, TooLarge
from sandlot.settings.text import lookalike_hint

MAX_JSON = 1 << 20
MAX_JSON_DEPTH = 32
MAX_JSON_VALUES = 100_000

_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_BODY_LIMIT_KEY = "x-max-body-bytes"


def json_body_limit(limit: int) -> dict[str, Any]:
    """Return the `openapi_extra` that sets a route's JSON size limit."""
    return {_BODY_LIMIT_KEY: limit}


def raw_body(*media_types: str) -> dict[str, Any]:
    """Return the `openapi_extra` for a route that reads the raw body itself."""
    return {"requestBody": {"content": {kind: {} for kind in media_types or ["application/octet-stream"]}}}


def limit_body(request: Request, limit: int) -> Request:
    """Wrap a request so that TooLarge is raised as soon as its body is known to exceed `limit`."""

    def error() -> TooLarge:
        return TooLarge(f"the body may be at most {limit >> 20} MiB. Send large data as a file.", limit=limit)

    if int(request.headers.get("content-length", 0)) > limit:
        raise error()
    size = 0

    async def receive() -> Message:
        nonlocal size
        message = await request.receive()
        if (size := size + len(message.get("body", b""))) > limit:
            raise error()
        return message

    return Request(request.scope, receive)


def parse_json(data: bytes) -> Any:
    data = data.removeprefix(b"\xef\xbb\xbf")
    if len(data) >= MAX_JSON_VALUES or data.count(b"[") + data.count(b"{") > MAX_JSON_DEPTH:
        _check_json_limits(data)
    try:
        return from_json(data, allow_inf_nan=False, cache_strings="keys")
    except ValueError as error:
        message = f"the body is not JSON in UTF-8: {error}. {_json_error_hint(data)}"
        raise Invalid(message.rstrip(), code="invalid_json") from None


def _json_error_hint(data: bytes) -> str:
    if b"\0" in data[:4]:
        return "It is UTF-16: save it as UTF-8."
    outside_strings = b"".join(data[:4096].replace(b'\\"', b"").split(b'"')[::2])
    return lookalike_hint(outside_strings.decode(errors="ignore")).replace("The line", "It")


def _check_json_limits(data: bytes) -> None:
    """Check the value count and depth before parsing: small values use far more memory than their text."""
    pieces = data.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', 4 * MAX_JSON_VALUES)
    structure = b"".join(pieces[::2])
    brackets = structure.translate(None, _NOT_BRACKETS)
    if structure.count(b",") >= MAX_JSON_VALUES:
        raise Invalid(f"the body may hold at most {MAX_JSON_VALUES} values.", code="invalid_json")
    depths = itertools.accumulate(1 if char in b"[{" else -1 for char in brackets[: 4 * MAX_JSON_VALUES])
    if max(depths, default=0) > MAX_JSON_DEPTH:
        raise Invalid(f"the body may be nested at most {MAX_JSON_DEPTH} deep.", code="invalid_json")


async def read_json_body(route: APIRoute, request: Request) -> Any:
    data = await limit_body(request, (route.openapi_extra or {}).get(_BODY_LIMIT_KEY, MAX_JSON)).body()
    value = parse_json(data) if data and not data.isspace() else None
    if not route.body_field and value:
        field = next(iter(value))[:128] if isinstance(value, dict) else "the body"
        raise Invalid(f"this route takes no body, so {field} would be ignored.", field=field)
    return {} if value is None else value


def _query_names(route: APIRoute | APIWebSocketRoute) -> set[str]:
    return {each.alias for each in get_flat_params(route.dependant) if isinstance(each.field_info, Query)}


def _check_query(connection: HTTPConnection, known: set[str]) -> None:
    for name in connection.query_params if connection.scope["query_string"] else ():
        if name not in known:
            raise unknown_field_error(name, known, "query parameter")


class _ParsedRequest(Request):
    value: Any

    async def body(self) -> bytes:
        return b"{}"  # FastAPI only checks that the body is not empty

    async def json(self) -> Any:
        return self.value


class StrictRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Any]:
        handle: Callable[[Request], Awaitable[Response]] = super().get_route_handler()
        known = _query_names(self)
        extra = self.openapi_extra or {}

        async def checked(request: Request) -> Response:
            _check_query(request, known)
            if "requestBody" in extra or request.method == "GET":
                return await handle(request)
            headers = [(b"content-type", b"application/json"), *request.scope["headers"]]
            parsed = _ParsedRequest({**request.scope, "headers": headers}, request.receive)
            parsed.value = await read_json_body(self, request)
            return await handle(parsed)

        return checked


class StrictRouter(APIRouter):
    """A router that rejects unknown query parameters and parses bodies as JSON, whatever the Content-Type.

    An empty body is treated as `{}`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(route_class=StrictRoute, **options)

    def add_api_websocket_route(self, *arguments: Any, **options: Any) -> None:
        async def check(socket: WebSocket) -> None:
            _check_query(socket, _query_names(socket.scope["route"]))

        options["dependencies"] = [Depends(check), *(options.get("dependencies") or ())]
        super().add_api_websocket_route(*arguments, **options)

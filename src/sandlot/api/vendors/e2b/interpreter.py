"""The code interpreter, which E2B serves on a sandbox's port 49999."""

import asyncio
import hmac
import json
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from typing import Annotated
from uuid import UUID

from fastapi import Depends, Request, Response
from pydantic import ConfigDict
from starlette.types import Send

from sandlot.api.common.bodies import StrictRouter, json_body_limit
from sandlot.api.common.callers import CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import StreamedResponse
from sandlot.api.vendors.e2b.formats import Json
from sandlot.api.vendors.e2b.runtime import E2bDialect
from sandlot.api.vendors.envd.connect import is_sandbox_gone
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.service import Core
from sandlot.model.errors import SandboxFault, SandlotError, Unauthorized
from sandlot.model.identity import Caller
from sandlot.model.interpreter import (
    Cell,
    CodeContext,
    DisplayData,
    ExecutionEnd,
    ExecutionEvent,
    StreamOutput,
)

open_router = StrictRouter()

_PORT = 49999
_USER = "root"  # as on E2B
_KEEPALIVE_INTERVAL = 5  # seconds between keepalives

_SandboxAuth = tuple[Caller, UUID]


@contextmanager
def _gone_as_502() -> Iterator[None]:
    """Report a missing sandbox as 502, because clients read a 404 as a missing context."""
    try:
        yield
    except SandlotError as error:
        if is_sandbox_gone(error) or error.details.get("exists") is False:
            raise SandboxFault("The sandbox was not found running.", code="sandbox_not_running") from None
        raise


async def _authenticate_access_token(core: CoreDep, request: Request) -> _SandboxAuth:
    with _gone_as_502():
        token, id = request.headers.get("x-access-token", ""), E2bDialect().sandbox_id(request)
        caller, sandbox = await core.sandboxes.tokens.verify(token, id)
    request.scope["state"]["caller"] = caller
    return caller, sandbox.id


async def _authenticate_either_token(core: CoreDep, request: Request) -> _SandboxAuth:
    """Accept the access token or the traffic token. Clients send only the traffic token here.

    Other preview tokens are not accepted, because they must not allow running code.
    """
    token = request.headers.get("e2b-traffic-access-token", "")
    with _gone_as_502():
        if not token or "x-access-token" in request.headers or not (id := E2bDialect().sandbox_id(request)):
            return await _authenticate_access_token(core, request)
        sandbox = (await core.previews.authorize(id, _PORT, [token])).sandbox
    traffic_token = core.previews.stable_token(caller := Caller(sandbox.owner), sandbox) or ""
    if not hmac.compare_digest(token.encode(), traffic_token.encode()):
        raise Unauthorized("this needs the sandbox's traffic token, as the header E2B-Traffic-Access-Token.")
    return caller, id


_ContextAuthDep = Annotated[_SandboxAuth, Depends(_authenticate_either_token)]


class _ExecuteBody(Schema):
    model_config = ConfigDict(defer_build=True)

    code: str = ""
    context_id: str = ""
    language: str = ""
    env_vars: dict[str, str] = {}


class _CreateContextBody(Schema):
    model_config = ConfigDict(defer_build=True)

    language: str = ""
    cwd: str = ""


def _ndjson_line(message: Json) -> bytes:
    """Encode one line as ASCII, because the Python client also splits lines at Unicode separators."""
    return json.dumps(message).encode() + b"\n"


_KEEPALIVE = _ndjson_line({"type": "keepalive"})


class _NdjsonStream(StreamedResponse):
    @asynccontextmanager
    async def _while_streaming(self, send: Send) -> AsyncIterator[None]:
        async def send_heartbeats() -> None:
            while True:
                await asyncio.sleep(_KEEPALIVE_INTERVAL)
                await send({"type": "http.response.body", "body": _KEEPALIVE, "more_body": True})

        heartbeat_task = asyncio.create_task(send_heartbeats())
        try:
            yield
        finally:
            heartbeat_task.cancel()


def _encode_event(event: ExecutionEvent) -> bytes:
    if isinstance(event, StreamOutput):
        return _ndjson_line({"type": event.type, "text": event.text, "timestamp": time.time_ns()})
    if isinstance(event, DisplayData):
        formats, text = event.formats(), event.text or ""
        if event.is_main_result and len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
            formats["text"] = text[1:-1]
        return _ndjson_line({"type": "result", **formats})
    if isinstance(event, ExecutionEnd):
        count = {"type": "number_of_executions", "execution_count": event.execution_count}
        return _ndjson_line(count) + _ndjson_line({"type": "end_of_execution"})
    return _ndjson_line({name: getattr(event, name) for name in ("type", "name", "value", "traceback")})


async def _stream_execution(core: Core, visitor: _SandboxAuth, cell: Cell) -> AsyncGenerator[bytes]:
    with _gone_as_502():
        async with aclosing(core.interpreter.stream(*visitor, cell)) as execution_events:
            async for event in execution_events:
                yield _encode_event(event) if event else _KEEPALIVE


@open_router.post("/execute", openapi_extra=json_body_limit(16 << 20))
async def execute(
    core: CoreDep, visitor: Annotated[_SandboxAuth, Depends(_authenticate_access_token)], body: _ExecuteBody
) -> Response:
    cell = Cell(body.code, body.context_id, body.language, body.env_vars, user=_USER)
    return _NdjsonStream(
        _stream_execution(core, visitor, cell), "application/x-ndjson", {"X-Accel-Buffering": "no"}
    )


def _context_view(context: CodeContext) -> Json:
    return {"id": context.id, "language": context.language, "cwd": context.cwd}


@open_router.post("/contexts")
async def create_context(core: CoreDep, visitor: _ContextAuthDep, body: _CreateContextBody) -> Response:
    with _gone_as_502():
        return json_response(
            _context_view(await core.interpreter.create(*visitor, body.language, body.cwd, _USER))
        )


@open_router.get("/contexts")
async def list_contexts(core: CoreDep, visitor: _ContextAuthDep) -> Response:
    with _gone_as_502():
        return json_response(
            [_context_view(context) for context in await core.interpreter.list_contexts(*visitor)]
        )


@open_router.post("/contexts/{context}/restart", status_code=204)
async def restart_context(core: CoreDep, visitor: _ContextAuthDep, context: str) -> None:
    with _gone_as_502():
        await core.interpreter.restart(*visitor, context, _USER)


@open_router.delete("/contexts/{context}", status_code=204)
async def delete_context(core: CoreDep, visitor: _ContextAuthDep, context: str) -> None:
    with _gone_as_502():
        await core.interpreter.delete(*visitor, context)

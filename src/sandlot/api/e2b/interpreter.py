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

from sandlot.api.e2b.runtime import E2b
from sandlot.api.e2b.wire import Json
from sandlot.api.envd.connect import is_gone
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter, json_up_to
from sandlot.api.web.callers import TheCore
from sandlot.api.web.shapes import Shape
from sandlot.api.web.streams import Streamed
from sandlot.core.service import Core
from sandlot.model.errors import SandboxFault, SandlotError, Unauthorized
from sandlot.model.identity import Caller
from sandlot.model.interpreter import Cell, CodeContext, Display, Ended, Happening, Printed

open_router = StrictRouter()

_PORT = 49999
_USER = "root"  # as on E2B
_SILENCE = 5  # seconds between keepalives

_Visitor = tuple[Caller, UUID]


@contextmanager
def _gone_as_502() -> Iterator[None]:
    """A 404 would mean the context to a client."""
    try:
        yield
    except SandlotError as error:
        if is_gone(error) or error.details.get("exists") is False:
            raise SandboxFault("The sandbox was not found running.", code="sandbox_not_running") from None
        raise


async def _runner(core: TheCore, request: Request) -> _Visitor:
    with _gone_as_502():
        token, id = request.headers.get("x-access-token", ""), E2b().sandbox_id(request)
        caller, sandbox = await core.sandboxes.tokens.admit(token, id)
    request.scope["state"]["caller"] = caller
    return caller, sandbox.id


async def _keeper(core: TheCore, request: Request) -> _Visitor:
    """Clients send only the traffic token here. No other preview token does, and it runs no code."""
    token = request.headers.get("e2b-traffic-access-token", "")
    with _gone_as_502():
        if not token or "x-access-token" in request.headers or not (id := E2b().sandbox_id(request)):
            return await _runner(core, request)
        sandbox = (await core.previews.admit(id, _PORT, [token])).sandbox
    standing = core.previews.standing_token(caller := Caller(sandbox.owner), sandbox) or ""
    if not hmac.compare_digest(token.encode(), standing.encode()):
        raise Unauthorized("this needs the sandbox's traffic token, as the header E2B-Traffic-Access-Token.")
    return caller, id


_Keeper = Annotated[_Visitor, Depends(_keeper)]


class _Execute(Shape):
    model_config = ConfigDict(defer_build=True)

    code: str = ""
    context_id: str = ""
    language: str = ""
    env_vars: dict[str, str] = {}


class _NewContext(Shape):
    model_config = ConfigDict(defer_build=True)

    language: str = ""
    cwd: str = ""


def _line(message: Json) -> bytes:
    """In ASCII, since Python's client also ends a line at Unicode's separators."""
    return json.dumps(message).encode() + b"\n"


_KEEPALIVE = _line({"type": "keepalive"})


class _Lines(Streamed):
    @asynccontextmanager
    async def _under_way(self, send: Send) -> AsyncIterator[None]:
        async def beat() -> None:
            while True:
                await asyncio.sleep(_SILENCE)
                await send({"type": "http.response.body", "body": _KEEPALIVE, "more_body": True})

        heart = asyncio.create_task(beat())
        try:
            yield
        finally:
            heart.cancel()


def _spelled(happening: Happening) -> bytes:
    if isinstance(happening, Printed):
        return _line({"type": happening.type, "text": happening.text, "timestamp": time.time_ns()})
    if isinstance(happening, Display):
        formats, text = happening.formats(), happening.text or ""
        if happening.is_main_result and len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
            formats["text"] = text[1:-1]
        return _line({"type": "result", **formats})
    if isinstance(happening, Ended):
        count = {"type": "number_of_executions", "execution_count": happening.execution_count}
        return _line(count) + _line({"type": "end_of_execution"})
    return _line({name: getattr(happening, name) for name in ("type", "name", "value", "traceback")})


async def _execution(core: Core, visitor: _Visitor, cell: Cell) -> AsyncGenerator[bytes]:
    with _gone_as_502():
        async with aclosing(core.interpreter.stream(*visitor, cell)) as happenings:
            async for happening in happenings:
                yield _spelled(happening) if happening else _KEEPALIVE


@open_router.post("/execute", openapi_extra=json_up_to(16 << 20))
async def execute(core: TheCore, visitor: Annotated[_Visitor, Depends(_runner)], body: _Execute) -> Response:
    cell = Cell(body.code, body.context_id, body.language, body.env_vars, user=_USER)
    return _Lines(_execution(core, visitor, cell), "application/x-ndjson", {"X-Accel-Buffering": "no"})


def _shown(context: CodeContext) -> Json:
    return {"id": context.id, "language": context.language, "cwd": context.cwd}


@open_router.post("/contexts")
async def create_context(core: TheCore, visitor: _Keeper, body: _NewContext) -> Response:
    with _gone_as_502():
        return json_response(_shown(await core.interpreter.create(*visitor, body.language, body.cwd, _USER)))


@open_router.get("/contexts")
async def list_contexts(core: TheCore, visitor: _Keeper) -> Response:
    with _gone_as_502():
        return json_response([_shown(context) for context in await core.interpreter.contexts(*visitor)])


@open_router.post("/contexts/{context}/restart", status_code=204)
async def restart_context(core: TheCore, visitor: _Keeper, context: str) -> None:
    with _gone_as_502():
        await core.interpreter.restart(*visitor, context, _USER)


@open_router.delete("/contexts/{context}", status_code=204)
async def delete_context(core: TheCore, visitor: _Keeper, context: str) -> None:
    with _gone_as_502():
        await core.interpreter.delete(*visitor, context)

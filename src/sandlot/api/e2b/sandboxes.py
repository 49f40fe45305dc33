"""Sandboxes: making, finding, pausing and ending them."""

import asyncio
from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import unquote

from fastapi import Header, Query, Request, Response
from pydantic import AwareDatetime, Field

from sandlot.api.e2b import views
from sandlot.api.e2b.orders import CreateBody, check_size
from sandlot.api.e2b.wire import (
    DEFAULT_TIMEOUT,
    NEXT,
    NOTES,
    Cursor,
    Limit,
    Retention,
    TheSandbox,
    read_cursor,
    spell_cursor,
)
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.labels import read_metadata
from sandlot.api.web.shapes import Whole
from sandlot.core.inside.files import Target
from sandlot.core.lifetimes.sandboxes import Changes, Size
from sandlot.core.records import not_found
from sandlot.core.service import Core
from sandlot.model import sandbox as model
from sandlot.model.errors import Conflict, Invalid, NotFound, Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State

router = StrictRouter()

_HEALTHY_WITHIN = 5  # seconds


@router.post("/sandboxes")
@router.post("/v2/sandboxes")
async def create_sandbox(
    core: TheCore,
    caller: TheCaller,
    request: Request,
    body: CreateBody,
    idempotency_key: Annotated[str, Header()] = "",
) -> Response:
    try:
        sandbox = await core.create(caller, await body.order(core, caller), idempotency_key or None)
    except Invalid as error:
        if error.code == "unknown_template":
            raise NotFound(error.message, code=error.code) from None
        raise
    return json_response(views.connected(core, caller, request, sandbox), 201)


@router.get("/v2/sandboxes")
async def list_sandboxes(
    core: TheCore,
    caller: TheCaller,
    metadata: str = "",
    state: Annotated[list[str] | None, Query(max_length=16)] = None,
    template: str = "",
    since: Annotated[AwareDatetime | None, Query(alias="startedAfter")] = None,
    order: Literal["asc", "desc"] = "desc",
    limit: Limit = 100,
    cursor: Cursor = "",
) -> Response:
    mark = read_cursor(cursor) if cursor else None
    query = model.Query(
        states=_read_states(state or []),
        labels=_read_metadata(metadata),
        before=mark if order == "desc" else None,
        limit=limit + 1 if order == "desc" and not template else None,
    )
    found = [it for it in await core.sandboxes.find(caller, query) if _matches(it, template, since)]
    if order == "asc":
        found = [it for it in reversed(found) if not mark or (it.created_at, it.id) > mark]
    response = json_response([views.listed(sandbox) for sandbox in found[:limit]])
    if len(found) > limit:
        response.headers[NEXT] = spell_cursor(found[limit - 1].created_at, found[limit - 1].id.hex)
    return response


@router.get("/sandboxes")
async def list_running(core: TheCore, caller: TheCaller, metadata: str = "") -> Response:
    query = model.Query(states=views.STATES["running"], labels=_read_metadata(metadata))
    return json_response([views.listed(sandbox) for sandbox in await core.sandboxes.find(caller, query)])


def _matches(sandbox: Sandbox, template: str, since: datetime | None) -> bool:
    if since and round(sandbox.created_at, 6) < since.timestamp():
        return False
    return not template or template in (views.template_id(sandbox), views.notes(sandbox).get("alias"))


def _read_states(lists: list[str]) -> frozenset[State]:
    names = {name for each in lists for name in each.split(",") if name} or set(views.STATES)
    if names - set(views.STATES):
        raise Invalid("state must be running, paused, or both with a comma between.", field="state")
    return frozenset(state for name in names for state in views.STATES[name])


def _read_metadata(text: str) -> dict[str, str]:
    """Clients encode each key and value once more than a query string needs."""
    return {unquote(name): unquote(value) for name, value in read_metadata(text).items()}


@router.get("/sandboxes/{id}")
async def get_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Response:
    sandbox = await core.sandboxes.get(caller, ref)
    if sandbox.state is State.DELETING:
        raise not_found(ref)
    return json_response(views.detailed(core, caller, request, sandbox))


@router.get("/unstable/sandboxes/{id}/record")
async def get_record(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Response:
    """Of a sandbox that exists. A deleted one leaves no record."""
    view = views.listed(await core.sandboxes.get(caller, ref))
    stopped_at = view["endAt"] if view["state"] == "paused" else None
    return json_response(
        view | {"stoppedAt": stopped_at, "retentionExpired": False, "eventsRetentionExpired": False}
    )


@router.delete("/sandboxes/{id}", status_code=204)
async def kill_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> None:
    await core.sandboxes.delete(caller, ref)


class _Timeout(Message):
    timeout: Whole


@router.post("/sandboxes/{id}/timeout", status_code=204)
async def set_timeout(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Timeout) -> None:
    await core.sandboxes.set_timeout(caller, (await _running(core, caller, ref)).id, body.timeout)


class _Refresh(Message):
    duration: Annotated[int, Field(ge=0, le=3600)] = 0


@router.post("/sandboxes/{id}/refreshes", status_code=204)
async def refresh(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Refresh) -> None:
    await core.sandboxes.connect(
        caller, (await _running(core, caller, ref)).id, body.duration or DEFAULT_TIMEOUT
    )


async def _running(core: Core, caller: Caller, ref: TheSandbox) -> Sandbox:
    """One that is paused has no timeout to move."""
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if sandbox.state not in views.STATES["running"]:
        raise NotFound("the sandbox is not running. Connect to it first.", code="sandbox_not_running")
    return sandbox


class _Pause(Message):
    memory: bool = True
    require_healthy_guest: bool = False


@router.post("/sandboxes/{id}/pause", status_code=204)
async def pause_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Pause) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if body.require_healthy_guest and sandbox.state is State.RUNNING:
        try:
            async with asyncio.timeout(_HEALTHY_WITHIN):
                await core.files.stat(Target(caller, sandbox.id, "/"))
        except TimeoutError:
            raise Conflict("the sandbox does not answer, so it was not paused.", code="unhealthy") from None
    # E2B's timeout does not run during a pause. Another API's deadline is not ours to lift.
    foreign = NOTES not in sandbox.spec.notes
    await core.sandboxes.shelve(caller, sandbox.id, keep_memory=body.memory, keep_deadline=foreign)


class _Retention(Message):
    paused_retention_seconds: Retention | None = None


@router.put("/sandboxes/{id}/paused-retention", status_code=204)
async def set_paused_retention(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Retention) -> None:
    await core.sandboxes.update(caller, ref, Changes(retention_seconds=body.paused_retention_seconds or 0))


class _Connect(Message):
    timeout: Whole = DEFAULT_TIMEOUT
    memory: bool = True
    cpu_count: Whole | None = None
    memory_mb: Whole | None = Field(None, alias="memoryMB")


class _Resume(_Connect):
    auto_pause: bool | None = None


@router.post("/sandboxes/{id}/connect")
@router.post("/v2/sandboxes/{id}/connect")
async def connect(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, body: _Connect
) -> Response:
    before = await core.sandboxes.get(caller, ref, Scope.READ if Scope.READ in caller.scopes else Scope.WRITE)
    check_size(views.notes(before).get("maximums", {}), body.cpu_count, body.memory_mb)
    cold = not body.memory or (before.state is State.PAUSED and views.has_lost_memory(before))
    sandbox = await core.sandboxes.connect(
        caller, before.id, body.timeout, cold, Size(body.cpu_count, body.memory_mb)
    )
    status = 200 if before.state is State.RUNNING else 201
    return json_response(views.connected(core, caller, request, sandbox), status)


@router.post("/sandboxes/{id}/resume")
async def resume(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, body: _Resume
) -> Response:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if sandbox.state is State.RUNNING:
        raise Conflict("the sandbox is running already.", code="invalid_state")
    if body.auto_pause not in (None, sandbox.clocks.soft_deadline is not None):
        raise Unsupported("autoPause is set at the create, and cannot be changed.", field="autoPause")
    return await connect(core, caller, ref, request, body)

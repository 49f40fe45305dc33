"""Routes that create, list, pause and delete sandboxes."""

import asyncio
from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import unquote

from fastapi import Header, Query, Request, Response
from pydantic import AwareDatetime, Field

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.labels import parse_metadata_filter
from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.e2b import views
from sandlot.api.vendors.e2b.create_request import CreateBody, check_size
from sandlot.api.vendors.e2b.formats import (
    DEFAULT_TIMEOUT,
    NEXT_TOKEN_HEADER,
    NOTES_KEY,
    Cursor,
    Limit,
    Retention,
    SandboxRefDep,
    format_cursor,
    parse_cursor,
)
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.files.service import FileTarget
from sandlot.core.service import Core
from sandlot.model import sandbox as model
from sandlot.model.errors import Conflict, Invalid, NotFound, Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.requests import Resize, SandboxUpdate
from sandlot.model.sandbox import Sandbox, State, not_found

router = StrictRouter()

_HEALTH_CHECK_TIMEOUT = 5  # seconds


@router.post("/sandboxes")
@router.post("/v2/sandboxes")
async def create_sandbox(
    core: CoreDep,
    caller: CallerDep,
    request: Request,
    body: CreateBody,
    idempotency_key: Annotated[str, Header()] = "",
) -> Response:
    try:
        sandbox = await core.create(
            caller, await body.to_create_request(core, caller), idempotency_key or None
        )
    except Invalid as error:
        if error.code == "unknown_template":
            raise NotFound(error.message, code=error.code) from None
        raise
    return json_response(views.connection_view(core, caller, request, sandbox), 201)


@router.get("/v2/sandboxes")
async def list_sandboxes(
    core: CoreDep,
    caller: CallerDep,
    metadata: str = "",
    state: Annotated[list[str] | None, Query(max_length=16)] = None,
    template: str = "",
    since: Annotated[AwareDatetime | None, Query(alias="startedAfter")] = None,
    order: Literal["asc", "desc"] = "desc",
    limit: Limit = 100,
    cursor: Cursor = "",
) -> Response:
    mark = parse_cursor(cursor) if cursor else None
    query = model.SandboxQuery(
        states=_parse_states(state or []),
        labels=_parse_metadata(metadata),
        before=mark if order == "desc" else None,
        limit=limit + 1 if order == "desc" and not template else None,
    )
    found = [it for it in await core.sandboxes.find(caller, query) if _matches(it, template, since)]
    if order == "asc":
        found = [it for it in reversed(found) if not mark or (it.created_at, it.id) > mark]
    response = json_response([views.summary_view(sandbox) for sandbox in found[:limit]])
    if len(found) > limit:
        response.headers[NEXT_TOKEN_HEADER] = format_cursor(
            found[limit - 1].created_at, found[limit - 1].id.hex
        )
    return response


@router.get("/sandboxes")
async def list_running(core: CoreDep, caller: CallerDep, metadata: str = "") -> Response:
    query = model.SandboxQuery(states=views.STATES["running"], labels=_parse_metadata(metadata))
    return json_response(
        [views.summary_view(sandbox) for sandbox in await core.sandboxes.find(caller, query)]
    )


def _matches(sandbox: Sandbox, template: str, since: datetime | None) -> bool:
    if since and round(sandbox.created_at, 6) < since.timestamp():
        return False
    return not template or template in (views.template_id(sandbox), views.notes(sandbox).get("alias"))


def _parse_states(lists: list[str]) -> frozenset[State]:
    names = {name for each in lists for name in each.split(",") if name} or set(views.STATES)
    if names - set(views.STATES):
        raise Invalid("state must be running, paused, or both separated by a comma.", field="state")
    return frozenset(state for name in names for state in views.STATES[name])


def _parse_metadata(text: str) -> dict[str, str]:
    """Parse the metadata filter. Clients URL-encode each key and value twice."""
    return {unquote(name): unquote(value) for name, value in parse_metadata_filter(text).items()}


@router.get("/sandboxes/{id}")
async def get_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Response:
    sandbox = await core.sandboxes.get(caller, ref)
    if sandbox.state is State.DELETING:
        raise not_found(ref)
    return json_response(views.detail_view(core, caller, request, sandbox))


@router.get("/unstable/sandboxes/{id}/record")
async def get_record(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Response:
    """Return the record of an existing sandbox. Deleted sandboxes have no record."""
    view = views.summary_view(await core.sandboxes.get(caller, ref))
    stopped_at = view["endAt"] if view["state"] == "paused" else None
    return json_response(
        view | {"stoppedAt": stopped_at, "retentionExpired": False, "eventsRetentionExpired": False}
    )


@router.delete("/sandboxes/{id}", status_code=204)
async def kill_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    await core.sandboxes.delete(caller, ref)


class _TimeoutBody(Message):
    timeout: Integer


@router.post("/sandboxes/{id}/timeout", status_code=204)
async def set_timeout(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _TimeoutBody) -> None:
    await core.sandboxes.set_timeout(caller, (await _get_running(core, caller, ref)).id, body.timeout)


class _RefreshBody(Message):
    duration: Annotated[int, Field(ge=0, le=3600)] = 0


@router.post("/sandboxes/{id}/refreshes", status_code=204)
async def refresh(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _RefreshBody) -> None:
    await core.sandboxes.connect(
        caller, (await _get_running(core, caller, ref)).id, body.duration or DEFAULT_TIMEOUT
    )


async def _get_running(core: Core, caller: Caller, ref: SandboxRefDep) -> Sandbox:
    """Return the sandbox if it is running. A paused sandbox has no timeout to change."""
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if sandbox.state not in views.STATES["running"]:
        raise NotFound("the sandbox is not running. Connect to it first.", code="sandbox_not_running")
    return sandbox


class _PauseBody(Message):
    memory: bool = True
    require_healthy_guest: bool = False


@router.post("/sandboxes/{id}/pause", status_code=204)
async def pause_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _PauseBody) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if body.require_healthy_guest and sandbox.state is State.RUNNING:
        try:
            async with asyncio.timeout(_HEALTH_CHECK_TIMEOUT):
                await core.files.stat(FileTarget(caller, sandbox.id, "/"))
        except TimeoutError:
            raise Conflict("the sandbox is not responding, so it was not paused.", code="unhealthy") from None
    # E2B's timeout stops during a pause. Keep any deadline that another API set.
    foreign = NOTES_KEY not in sandbox.spec.notes
    await core.sandboxes.pause_or_stop(caller, sandbox.id, keep_memory=body.memory, keep_deadline=foreign)


class _RetentionBody(Message):
    paused_retention_seconds: Retention | None = None


@router.put("/sandboxes/{id}/paused-retention", status_code=204)
async def set_paused_retention(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _RetentionBody
) -> None:
    await core.sandboxes.update(
        caller, ref, SandboxUpdate(retention_seconds=body.paused_retention_seconds or 0)
    )


class _ConnectBody(Message):
    timeout: Integer = DEFAULT_TIMEOUT
    memory: bool = True
    cpu_count: Integer | None = None
    memory_mb: Integer | None = Field(None, alias="memoryMB")


class _ResumeBody(_ConnectBody):
    auto_pause: bool | None = None


@router.post("/sandboxes/{id}/connect")
@router.post("/v2/sandboxes/{id}/connect")
async def connect(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: _ConnectBody
) -> Response:
    before = await core.sandboxes.get(caller, ref, Scope.READ if Scope.READ in caller.scopes else Scope.WRITE)
    check_size(views.notes(before).get("maximums", {}), body.cpu_count, body.memory_mb)
    cold = not body.memory or (before.state is State.PAUSED and views.has_lost_memory(before))
    sandbox = await core.sandboxes.connect(
        caller, before.id, body.timeout, cold, Resize(body.cpu_count, body.memory_mb)
    )
    status = 200 if before.state is State.RUNNING else 201
    return json_response(views.connection_view(core, caller, request, sandbox), status)


@router.post("/sandboxes/{id}/resume")
async def resume(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: _ResumeBody
) -> Response:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if sandbox.state is State.RUNNING:
        raise Conflict("the sandbox is running already.", code="invalid_state")
    if body.auto_pause not in (None, sandbox.clocks.soft_deadline is not None):
        raise Unsupported("autoPause cannot be changed after the sandbox is created.", field="autoPause")
    return await connect(core, caller, ref, request, body)

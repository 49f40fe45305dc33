"""Routes that create, list, pause and delete sandboxes."""

import base64
from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Header, Query, Request, Response
from pydantic import Field
from pydantic_core import to_json

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.labels import parse_metadata_filter
from sandlot.api.common.tracing import request_id
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.api.vendors.seacloud import views
from sandlot.api.vendors.seacloud.create_request import CreateBody
from sandlot.api.vendors.seacloud.formats import DEFAULT_TIMEOUT, NOTES_KEY, Lifetime, SandboxRefDep
from sandlot.model import sandbox as model
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning
from sandlot.model.identity import Scope
from sandlot.model.requests import SandboxUpdate
from sandlot.model.sandbox import State

router = StrictRouter()

_MAX_PAGE_SIZE = 100
_HEARTBEATS = {State.CREATING: "starting", State.RUNNING: "healthy", State.FAILED: "error"}

StateName = Literal["starting", "running", "paused", "failed", "error", "deleted"]


@router.post("/sandboxes")
async def create_sandbox(
    core: CoreDep,
    caller: CallerDep,
    request: Request,
    body: CreateBody,
    idempotency_key: Annotated[str, Header()] = "",
) -> Response:
    try:
        sandbox = await core.create(
            caller, await body.to_create_request(core), idempotency_key or None, wait=body.wait_ready
        )
    except Invalid as error:
        raise (
            NotFound(error.message, code=error.code) if error.code == "unknown_template" else error
        ) from None
    return json_response(await views.detail_view(core, caller, request, sandbox), 201)


@router.get("/sandboxes")
async def list_sandboxes(
    core: CoreDep,
    caller: CallerDep,
    metadata: str = "",
    state: Annotated[list[StateName] | None, Query()] = None,
    limit: Annotated[int, Query(ge=0, le=_MAX_PAGE_SIZE)] = 0,
    token: Annotated[str, Query(alias="nextToken")] = "",
) -> Response:
    names = {"failed" if it == "error" else it for it in state or {*views.STATES.values()} - {"deleted"}}
    start = _parse_offset(token)
    end = start + (limit or _MAX_PAGE_SIZE)
    states = frozenset(it for it in model.SandboxQuery().states if views.STATES[it] in names)
    found = await core.sandboxes.find(
        caller, model.SandboxQuery(states=states, labels=parse_metadata_filter(metadata), limit=end + 1)
    )
    response = json_response([await views.summary_view(core, sandbox) for sandbox in found[start:end]])
    response.headers["X-Has-Next"] = "true" if len(found) > end else "false"
    if len(found) > end:
        response.headers["X-Next-Token"] = base64.urlsafe_b64encode(b"%d" % end).decode().rstrip("=")
    return response


def _parse_offset(token: str) -> int:
    """Parse a page token. The SDK builds its own tokens, so the format cannot change."""
    with suppress(ValueError):
        digits = base64.b64decode(token + "=" * (-len(token) % 4), b"-_", validate=True) or b"0"
        if digits.isdigit() and len(digits) < 10:
            return int(digits)
    raise Invalid("nextToken must be the X-Next-Token of an earlier page.", field="nextToken")


@router.get("/sandboxes/{id}")
async def get_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Response:
    return json_response(
        await views.detail_view(core, caller, request, await core.sandboxes.get(caller, ref))
    )


@router.delete("/sandboxes/{id}", status_code=204)
async def delete_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    await core.sandboxes.delete(caller, ref)


class _ConnectBody(Message):
    timeout: Lifetime = 0


@router.post("/sandboxes/{id}/connect")
async def connect(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: _ConnectBody
) -> Response:
    before = await core.sandboxes.get(caller, ref, Scope.READ if Scope.READ in caller.scopes else Scope.WRITE)
    sandbox = await core.sandboxes.connect(caller, before.id, body.timeout or DEFAULT_TIMEOUT)
    status = 200 if before.state in (State.CREATING, State.RUNNING) else 201
    return json_response(await views.detail_view(core, caller, request, sandbox), status)


@router.post("/sandboxes/{id}/pause", status_code=204)
async def pause_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if views.STATES[sandbox.state] == "paused":
        return
    # The sandbox must remain for a later connect, but keep any deadline that another API set.
    ours = NOTES_KEY in sandbox.spec.notes
    if ours and sandbox.clocks.hard_deadline:
        notes = to_json({"endAt": sandbox.clocks.hard_deadline}).decode()
        await core.sandboxes.update(caller, sandbox.id, SandboxUpdate(notes={NOTES_KEY: notes}))
    try:
        await core.sandboxes.pause_or_stop(caller, sandbox.id, keep_memory=True, keep_deadline=not ours)
    except Conflict as error:
        if error.details.get("state") is not State.PAUSED:  # if paused, a concurrent call did it
            raise


class _RefreshBody(Message):
    duration: Annotated[int, Field(ge=0, le=3600)] = 0


@router.post("/sandboxes/{id}/refreshes", status_code=204)
async def refresh(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _RefreshBody) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    clocks = sandbox.clocks
    if sandbox.state in (State.CREATING, State.RUNNING):
        seconds = body.duration or clocks.ttl_seconds or clocks.hard_ttl_seconds
        await core.sandboxes.connect(caller, sandbox.id, seconds)
    elif clocks.hard_deadline:  # without a hard deadline, it never expires
        raise NotRunning(f"the sandbox is {views.STATES[sandbox.state]}. Connect to it, or set its timeout.")


class _TimeoutBody(Message):
    timeout: Lifetime


@router.post("/sandboxes/{id}/timeout", status_code=204)
async def set_timeout(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _TimeoutBody) -> None:
    await core.sandboxes.set_timeout(caller, ref, body.timeout)


class _HeartbeatBody(Message):
    status: Literal["starting", "healthy", "error"]


@router.post("/sandboxes/{id}/heartbeat")
async def heartbeat(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _HeartbeatBody) -> Response:
    """Check a heartbeat against the sandbox's state. The server tracks that state through the agent."""
    state = (await core.sandboxes.get(caller, ref, Scope.WRITE)).state
    if _HEARTBEATS.get(state) != body.status:
        message = f"the sandbox is {views.STATES[state]}, and a heartbeat cannot change that."
        raise Conflict(message, code="invalid_state")
    return json_response({"data": {"received": True, "status": body.status}, "request_id": request_id.get()})

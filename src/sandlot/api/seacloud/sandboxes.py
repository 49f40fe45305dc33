"""Sandboxes: making, finding, pausing and ending them."""

import base64
from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Header, Query, Request, Response
from pydantic import Field
from pydantic_core import to_json

from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.seacloud import views
from sandlot.api.seacloud.orders import CreateBody
from sandlot.api.seacloud.wire import DEFAULT_TIMEOUT, NOTES, Lifetime, TheSandbox
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.labels import read_metadata
from sandlot.api.web.tracing import request_id
from sandlot.core.lifetimes.sandboxes import Changes
from sandlot.model import sandbox as model
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning
from sandlot.model.identity import Scope
from sandlot.model.sandbox import State

router = StrictRouter()

_PAGE = 100
_HEARTBEATS = {State.CREATING: "starting", State.RUNNING: "healthy", State.FAILED: "error"}

StateName = Literal["starting", "running", "paused", "failed", "error", "deleted"]


@router.post("/sandboxes")
async def create_sandbox(
    core: TheCore,
    caller: TheCaller,
    request: Request,
    body: CreateBody,
    idempotency_key: Annotated[str, Header()] = "",
) -> Response:
    try:
        sandbox = await core.create(
            caller, await body.order(core), idempotency_key or None, wait=body.wait_ready
        )
    except Invalid as error:
        raise (
            NotFound(error.message, code=error.code) if error.code == "unknown_template" else error
        ) from None
    return json_response(await views.detailed(core, caller, request, sandbox), 201)


@router.get("/sandboxes")
async def list_sandboxes(
    core: TheCore,
    caller: TheCaller,
    metadata: str = "",
    state: Annotated[list[StateName] | None, Query()] = None,
    limit: Annotated[int, Query(ge=0, le=_PAGE)] = 0,
    token: Annotated[str, Query(alias="nextToken")] = "",
) -> Response:
    names = {"failed" if it == "error" else it for it in state or {*views.STATES.values()} - {"deleted"}}
    start = _read_offset(token)
    end = start + (limit or _PAGE)
    states = frozenset(it for it in model.Query().states if views.STATES[it] in names)
    found = await core.sandboxes.find(
        caller, model.Query(states=states, labels=read_metadata(metadata), limit=end + 1)
    )
    response = json_response([await views.listed(core, sandbox) for sandbox in found[start:end]])
    response.headers["X-Has-Next"] = "true" if len(found) > end else "false"
    if len(found) > end:
        response.headers["X-Next-Token"] = base64.urlsafe_b64encode(b"%d" % end).decode().rstrip("=")
    return response


def _read_offset(token: str) -> int:
    """The SDK makes its own tokens, so their form is fixed."""
    with suppress(ValueError):
        digits = base64.b64decode(token + "=" * (-len(token) % 4), b"-_", validate=True) or b"0"
        if digits.isdigit() and len(digits) < 10:
            return int(digits)
    raise Invalid("nextToken must be the X-Next-Token of an earlier page.", field="nextToken")


@router.get("/sandboxes/{id}")
async def get_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Response:
    return json_response(await views.detailed(core, caller, request, await core.sandboxes.get(caller, ref)))


@router.delete("/sandboxes/{id}", status_code=204)
async def delete_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> None:
    await core.sandboxes.delete(caller, ref)


class _Connect(Message):
    timeout: Lifetime = 0


@router.post("/sandboxes/{id}/connect")
async def connect(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, body: _Connect
) -> Response:
    before = await core.sandboxes.get(caller, ref, Scope.READ if Scope.READ in caller.scopes else Scope.WRITE)
    sandbox = await core.sandboxes.connect(caller, before.id, body.timeout or DEFAULT_TIMEOUT)
    status = 200 if before.state in (State.CREATING, State.RUNNING) else 201
    return json_response(await views.detailed(core, caller, request, sandbox), status)


@router.post("/sandboxes/{id}/pause", status_code=204)
async def pause_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if views.STATES[sandbox.state] == "paused":
        return
    # It has to be there for a later connect. But another API's deadline is not ours to lift.
    ours = NOTES in sandbox.spec.notes
    if ours and sandbox.clocks.hard_deadline:
        notes = to_json({"endAt": sandbox.clocks.hard_deadline}).decode()
        await core.sandboxes.update(caller, sandbox.id, Changes(notes={NOTES: notes}))
    try:
        await core.sandboxes.shelve(caller, sandbox.id, keep_memory=True, keep_deadline=not ours)
    except Conflict as error:
        if error.details.get("state") is not State.PAUSED:  # or else another call has just done it
            raise


class _Refresh(Message):
    duration: Annotated[int, Field(ge=0, le=3600)] = 0


@router.post("/sandboxes/{id}/refreshes", status_code=204)
async def refresh(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Refresh) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    clocks = sandbox.clocks
    if sandbox.state in (State.CREATING, State.RUNNING):
        seconds = body.duration or clocks.ttl_seconds or clocks.hard_ttl_seconds
        await core.sandboxes.connect(caller, sandbox.id, seconds)
    elif clocks.hard_deadline:  # without one it lasts for good as it is
        raise NotRunning(f"the sandbox is {views.STATES[sandbox.state]}. Connect to it, or set its timeout.")


class _Timeout(Message):
    timeout: Lifetime


@router.post("/sandboxes/{id}/timeout", status_code=204)
async def set_timeout(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Timeout) -> None:
    await core.sandboxes.set_timeout(caller, ref, body.timeout)


class _Heartbeat(Message):
    status: Literal["starting", "healthy", "error"]


@router.post("/sandboxes/{id}/heartbeat")
async def heartbeat(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Heartbeat) -> Response:
    """The server hears from the sandbox's agent itself, so a heartbeat can only agree with it."""
    state = (await core.sandboxes.get(caller, ref, Scope.WRITE)).state
    if _HEARTBEATS.get(state) != body.status:
        message = f"the sandbox is {views.STATES[state]}, and a heartbeat cannot change that."
        raise Conflict(message, code="invalid_state")
    return json_response({"data": {"received": True, "status": body.status}, "request_id": request_id.get()})

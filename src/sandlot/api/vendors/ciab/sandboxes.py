"""Routes that create, list, monitor and delete sandboxes."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from fastapi import Request, Response

from sandlot.api.common.callers import CallerDep, CoreDep, authenticate
from sandlot.api.common.streams import SSE_COMMENT, EventStream
from sandlot.api.vendors.ciab import events
from sandlot.api.vendors.ciab.create_request import CreateBody, translate_error
from sandlot.api.vendors.ciab.formats import STATES, Json, SandboxRefDep, make_router, render_error
from sandlot.api.vendors.ciab.views import Notes, describe, stats
from sandlot.model import validation
from sandlot.model.errors import Conflict, Forbidden, Invalid, suggest
from sandlot.model.sandbox import Sandbox, SandboxQuery, State

router = make_router("/sandboxes")

# The last two states never match: a state change finishes before it becomes visible.
_FILTERS: dict[str, set[State]] = {
    **{name: {state} for state, name in STATES.items() if state is not State.DETACHED},
    "creating": {State.CREATING},
    "pausing": set(),
    "stopping": set(),
}


@router.post("", status_code=202)
async def create_sandbox(core: CoreDep, caller: CallerDep, body: CreateBody) -> Json:
    async def create(name: str | None, notes: Notes) -> Sandbox:
        create_request = replace(body.to_create_request(), name=name, notes=notes.serialize())
        return await core.port_mappings.create_sandbox(caller, create_request, body.mappings())

    options, name = body.options(), body.name or ""
    core.chats.check_options(body.agent_provider, options)
    validation.check_text("name", name, 256)
    notes = Notes(body.redacted_spec(), core.chats.encrypt_options(options))
    try:
        try:
            sandbox = await create(name or None, notes)
        except (Invalid, Conflict) as error:  # CIAB names are free text and need not be unique
            if error.details.get("field") != "name":
                raise
            sandbox = await create(None, replace(notes, name=name))
    except (Invalid, Forbidden) as error:
        raise translate_error(error) from None
    return {
        "id": sandbox.id,
        "state": "pending",
        "name": name or sandbox.name,
        "agent_provider": body.agent_provider,
        "sandbox_id": sandbox.id,
        "status": "provisioning",
    }


@router.get("")
async def list_sandboxes(
    core: CoreDep, caller: CallerDep, request: Request, state: str = "", provider: str = "", labels: str = ""
) -> list[Json]:
    if state and state not in _FILTERS:
        raise Invalid(f"there is no such state. {suggest(state[:64], _FILTERS)}")
    pairs = [pair.partition("=") for pair in labels.split(",") if pair]
    wanted = {name: value for name, equals, value in pairs if equals}
    if len(wanted) < len(pairs):
        raise Invalid("labels must be like team=a,env=dev, with each name once.")
    validation.check_labels(wanted)
    query = SandboxQuery(states=frozenset(_FILTERS[state]) if state else SandboxQuery().states, labels=wanted)
    sandboxes = await core.sandboxes.find(caller, query)
    found = await asyncio.gather(*(describe(core, caller, request, each) for each in sandboxes))
    return [each for each in found if provider in ("", each["agent_provider"])]


@router.get("/{id}")
async def get_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Json:
    return await describe(core, caller, request, await core.sandboxes.get(caller, ref))


@router.delete("/{id}", status_code=204)
async def delete_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    await core.sandboxes.delete(caller, ref)


@router.post("/{id}/start")
@router.post("/{id}/resume")
async def start_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    return {"status": STATES[(await core.sandboxes.start(caller, ref)).state]}


@router.post("/{id}/stop")
async def stop_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    return {"status": STATES[(await core.sandboxes.stop(caller, ref)).state]}


@router.post("/{id}/pause")
async def pause_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    return {"status": STATES[(await core.sandboxes.pause(caller, ref)).state]}


@router.get("/{id}/stats")
async def read_stats(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    return stats(*await core.metrics.live(caller, ref))


@router.get("/{id}/logs", response_model=None)
async def read_logs(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    request: Request,
    follow: bool = False,
    tail: int = 100,
) -> Json | Response:
    async def follow_events() -> AsyncGenerator[bytes]:
        async with aclosing(core.logs.follow(caller, ref, tail)) as batches:
            async for lines in batches:
                await authenticate(core, request)  # end the stream if the key is no longer valid
                yield b"".join(events.sse_text(line.text) for line in lines) or SSE_COMMENT

    if follow:
        return EventStream(follow_events(), render_error)
    lines, _ = await core.logs.tail(caller, ref, tail)
    return {"logs": [line.text for line in lines]}


@router.get("/{id}/stream")
async def stream_sandbox(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, last_event_id: str = ""
) -> Response:
    return events.stream(core, caller, request, await core.sandboxes.get(caller, ref), last_event_id)

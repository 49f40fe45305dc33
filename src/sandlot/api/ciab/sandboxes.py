"""Sandboxes: making, finding, watching and ending them."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from fastapi import Request, Response

from sandlot.api.ciab import events
from sandlot.api.ciab.orders import CreateBody, reworded
from sandlot.api.ciab.views import Notes, describe, stats
from sandlot.api.ciab.wire import STATES, Json, TheSandbox, render, routes
from sandlot.api.web.callers import TheCaller, TheCore, identify
from sandlot.api.web.streams import COMMENT, EventStream
from sandlot.core import rules
from sandlot.core.agents import chats
from sandlot.core.creating import mappings
from sandlot.model.errors import Conflict, Forbidden, Invalid, suggest
from sandlot.model.sandbox import Query, Sandbox, State

router = routes("/sandboxes")

# A sandbox is never seen in the last two: the call that changes its state ends first.
_FILTERS: dict[str, set[State]] = {
    **{name: {state} for state, name in STATES.items() if state is not State.DETACHED},
    "creating": {State.CREATING},
    "pausing": set(),
    "stopping": set(),
}


@router.post("", status_code=202)
async def create_sandbox(core: TheCore, caller: TheCaller, body: CreateBody) -> Json:
    async def create(name: str | None, notes: Notes) -> Sandbox:
        order = replace(body.order(), name=name, notes=notes.stored())
        return await mappings.create(core, caller, order, body.mappings())

    options, name = body.options(), body.name or ""
    chats.check(body.agent_provider, options)
    rules.text("name", name, 256)
    notes = Notes(body.shown(), chats.seal(core.context, options))
    try:
        try:
            sandbox = await create(name or None, notes)
        except (Invalid, Conflict) as error:  # here a name is any text, and need not be unique
            if error.details.get("field") != "name":
                raise
            sandbox = await create(None, replace(notes, name=name))
    except (Invalid, Forbidden) as error:
        raise reworded(error) from None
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
    core: TheCore, caller: TheCaller, request: Request, state: str = "", provider: str = "", labels: str = ""
) -> list[Json]:
    if state and state not in _FILTERS:
        raise Invalid(f"there is no such state. {suggest(state[:64], _FILTERS)}")
    pairs = [pair.partition("=") for pair in labels.split(",") if pair]
    wanted = {name: value for name, equals, value in pairs if equals}
    if len(wanted) < len(pairs):
        raise Invalid("labels must be like team=a,env=dev, with each name once.")
    rules.labels(wanted)
    query = Query(states=frozenset(_FILTERS[state]) if state else Query().states, labels=wanted)
    sandboxes = await core.sandboxes.find(caller, query)
    found = await asyncio.gather(*(describe(core, caller, request, each) for each in sandboxes))
    return [each for each in found if provider in ("", each["agent_provider"])]


@router.get("/{id}")
async def get_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Json:
    return await describe(core, caller, request, await core.sandboxes.get(caller, ref))


@router.delete("/{id}", status_code=204)
async def delete_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> None:
    await core.sandboxes.delete(caller, ref)


@router.post("/{id}/start")
@router.post("/{id}/resume")
async def start_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Json:
    return {"status": STATES[(await core.sandboxes.start(caller, ref)).state]}


@router.post("/{id}/stop")
async def stop_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Json:
    return {"status": STATES[(await core.sandboxes.stop(caller, ref)).state]}


@router.post("/{id}/pause")
async def pause_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Json:
    return {"status": STATES[(await core.sandboxes.pause(caller, ref)).state]}


@router.get("/{id}/stats")
async def read_stats(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Json:
    return stats(*await core.metrics.live(caller, ref))


@router.get("/{id}/logs", response_model=None)
async def read_logs(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, follow: bool = False, tail: int = 100
) -> Json | Response:
    async def followed() -> AsyncGenerator[bytes]:
        async with aclosing(core.logs.follow(caller, ref, tail)) as batches:
            async for lines in batches:
                await identify(core, request)  # a stream must not outlast its key
                yield b"".join(events.plain(line.text) for line in lines) or COMMENT

    if follow:
        return EventStream(followed(), render)
    lines, _ = await core.logs.tail(caller, ref, tail)
    return {"logs": [line.text for line in lines]}


@router.get("/{id}/stream")
async def stream_sandbox(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, last_event_id: str = ""
) -> Response:
    return events.stream(core, caller, request, await core.sandboxes.get(caller, ref), last_event_id)

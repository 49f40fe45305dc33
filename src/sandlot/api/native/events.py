"""The event log, which is also the audit trail."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace
from typing import Annotated, Any, Literal, Self
from uuid import UUID

from fastapi import Depends, Header, Query, Request
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep, authenticate
from sandlot.api.common.streams import SSE_COMMENT, EventStream, sse
from sandlot.api.native.formats import (
    SandboxId,
    SandboxRefDep,
    Timestamp,
    make_router,
    parse_ref,
    render_error,
)
from sandlot.model.errors import Invalid
from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Owner
from sandlot.model.sandbox import State

router = make_router("events")

_MAX_ID = 2**62


class EventView(BaseModel):
    id: int
    type: str
    at: Timestamp
    owner: Owner
    actor: str
    sandbox_id: SandboxId | None
    state: State | None = Field(description="The state that the sandbox entered, if it changed.")
    data: dict[str, Any]

    @classmethod
    def from_record(cls, event: Event) -> Self:
        return cls.model_validate(event, from_attributes=True)


_EventReader = Callable[[UUID | None], Awaitable[list[EventView] | EventStream]]


async def _event_reader(
    core: CoreDep,
    caller: CallerDep,
    request: Request,
    type: Annotated[
        list[str] | None, Query(description="Event types. A trailing * matches a prefix.")
    ] = None,
    after: Annotated[int | None, Query(ge=0, le=_MAX_ID)] = None,
    before: Annotated[int | None, Query(ge=0, le=_MAX_ID)] = None,
    limit: int = 100,
    order: Literal["asc", "desc"] = "asc",
    follow: bool = False,
    last_event_id: Annotated[int | None, Header(ge=0, le=_MAX_ID)] = None,
) -> _EventReader:
    follow = follow or "text/event-stream" in request.headers.get("accept", "")
    if follow and (before is not None or order == "desc"):
        raise Invalid("follow streams events oldest first. Leave out before and order.")
    if follow and last_event_id is not None:
        after = last_event_id
    if after is None:
        after = await core.events.latest_id() if follow else 0
    types, newest_first = tuple(type or ()), order == "desc"
    query = EventQuery(types=types, after=after, before=before, limit=limit, newest_first=newest_first)

    async def follow_events(query: EventQuery) -> AsyncGenerator[bytes]:
        async with aclosing(core.events.follow(caller, query)) as batches:
            async for batch in batches:
                await authenticate(core, request)  # end the stream if its key was revoked
                yield (
                    b"".join(sse(event.type, EventView.from_record(event), event.id) for event in batch)
                    or SSE_COMMENT
                )

    async def read(sandbox_id: UUID | None) -> list[EventView] | EventStream:
        narrowed = replace(query, sandbox_id=sandbox_id)
        if follow:
            return EventStream(follow_events(narrowed), render_error)
        return [EventView.from_record(event) for event in await core.events.read(caller, narrowed)]

    return read


@router.get("/events", response_model=list[EventView])
async def list_events(
    core: CoreDep, caller: CallerDep, read: Annotated[_EventReader, Depends(_event_reader)], sandbox: str = ""
) -> list[EventView] | EventStream:
    """List the caller's events, or all tenants' events for the operator.

    `sandbox` may be the id of a deleted sandbox. With `follow`, stream server-sent events, starting from now,
    `after` or `Last-Event-ID`.
    """
    ref = parse_ref(sandbox) if sandbox else None
    return await read((await core.sandboxes.get(caller, ref)).id if isinstance(ref, str) else ref)


@router.get("/sandboxes/{id}/events", response_model=list[EventView])
async def list_sandbox_events(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    read: Annotated[_EventReader, Depends(_event_reader)],
) -> list[EventView] | EventStream:
    """List a sandbox's events. With `follow`, stream them as server-sent events."""
    return await read((await core.sandboxes.get(caller, ref)).id)

"""Sandbox lifecycle routes."""

import math
from typing import Annotated, Literal
from uuid import UUID

from fastapi import Header, Query, Request, Response

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.native.create_request import CreateBody
from sandlot.api.native.formats import SandboxRefDep, extra_responses, make_router
from sandlot.api.native.views import SandboxDetail, SandboxView, Step
from sandlot.model import sandbox as model
from sandlot.model.errors import Invalid
from sandlot.model.requests import SandboxUpdate
from sandlot.model.sandbox import State, Tier

router = make_router("sandboxes", "/v1/sandboxes")


@router.post("", status_code=201, responses=extra_responses(SandboxView, 202))
async def create_sandbox(
    core: CoreDep,
    caller: CallerDep,
    body: CreateBody,
    response: Response,
    idempotency_key: Annotated[str, Header()] = "",
) -> SandboxView:
    """Create a sandbox.

    Returns 201 when it is running, or 202 while it is `creating`. A retry with the same `Idempotency-Key`
    returns the same sandbox.
    """
    create_request = body.to_create_request()
    wait = not create_request.provisioning.is_slow if body.wait is None else body.wait
    sandbox = await core.create(caller, create_request, idempotency_key or None, wait=wait)
    if sandbox.state is State.CREATING:
        response.status_code = 202
    return SandboxView.from_record(core, sandbox)


@router.get("")
async def list_sandboxes(
    core: CoreDep,
    caller: CallerDep,
    request: Request,
    response: Response,
    state: Annotated[list[State] | None, Query(max_length=16)] = None,
    tier: Tier | None = None,
    template: str | None = None,
    label: Annotated[list[str] | None, Query(max_length=64, description="name=value")] = None,
    external_user_id: str | None = None,
    external_project_id: str | None = None,
    everyone: Annotated[bool, Query(alias="all", description="Include all tenants. Operator only.")] = False,
    limit: Annotated[int | None, Query(ge=1, le=1000)] = None,
    cursor: str | None = None,
) -> list[SandboxView]:
    """List sandboxes, newest first.

    With `limit`, the `X-Next-Cursor` header holds the `cursor` of the next page, if there is one.
    """
    query = model.SandboxQuery(
        states=frozenset(state) if state else model.SandboxQuery().states,
        tier=tier,
        template=template,
        labels=_parse_labels(label or []),
        external_user_id=external_user_id,
        external_project_id=external_project_id,
        before=_parse_cursor(cursor) if cursor else None,
        limit=limit and limit + 1,
    )
    found = await core.sandboxes.find(caller, query, everyone=everyone)
    if limit and len(found) > limit:
        del found[limit:]
        response.headers["X-Next-Cursor"] = cursor = f"{found[-1].created_at!r}_{found[-1].id.hex}"
        response.headers["Link"] = f'<?{request.url.include_query_params(cursor=cursor).query}>; rel="next"'
    return [SandboxView.from_record(core, sandbox) for sandbox in found]


def _parse_labels(pairs: list[str]) -> dict[str, str]:
    labels = {name: value for name, _, value in (pair.partition("=") for pair in pairs if "=" in pair)}
    if len(labels) != len(set(pairs)):
        raise Invalid("each label must be name=value, and each name may appear only once.", field="label")
    return labels


def _parse_cursor(cursor: str) -> tuple[float, UUID]:
    try:
        created_at, id = cursor.split("_")
        if math.isfinite(float(created_at)):
            return float(created_at), UUID(id)
    except ValueError:
        pass
    raise Invalid("cursor must be the X-Next-Cursor of an earlier page.", field="cursor")


@router.get("/{id}")
async def get_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> SandboxDetail:
    """Get a sandbox and its recent state changes."""
    sandbox = await core.sandboxes.get(caller, ref)
    timeline = [
        Step(at=step.at, state=step.state, event=step.type, reason=step.data["reason"], actor=step.actor)
        for step in await core.events.timeline(sandbox)
    ]
    return SandboxDetail.from_record(core, sandbox, timeline=timeline)


class UpdateBody(Schema):
    """A new duration restarts its timer from now, and 0 disables it. `labels` replaces all labels."""

    name: str | None = None
    labels: dict[str, str] | None = None
    auto_resume: bool | None = None
    auto_stop_minutes: Number | None = None
    ttl_seconds: Number | None = None
    hard_ttl_seconds: Number | None = None
    tier: Literal["ephemeral", "persistent"] | None = None


@router.patch("/{id}")
async def update_sandbox(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: UpdateBody
) -> SandboxView:
    """Update a sandbox's name, labels or timers."""
    changes = SandboxUpdate(
        name=body.name,
        labels=body.labels,
        auto_resume=body.auto_resume,
        idle_seconds=body.auto_stop_minutes and body.auto_stop_minutes * 60,
        ttl_seconds=body.ttl_seconds,
        hard_ttl_seconds=body.hard_ttl_seconds,
        tier=Tier(body.tier) if body.tier else None,
    )
    return SandboxView.from_record(core, await core.sandboxes.update(caller, ref, changes))


@router.delete("/{id}", status_code=204)
async def delete_sandbox(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, keep_disk: bool = False
) -> None:
    """Delete a sandbox.

    With `keep_disk`, a later create with the same `id` and `external.user_id` reuses its disk.
    """
    await (core.sandboxes.detach if keep_disk else core.sandboxes.delete)(caller, ref)


@router.post("/{id}/resume", name="resume_sandbox")
@router.post("/{id}/start")
async def start_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> SandboxView:
    """Start a stopped sandbox or resume a paused sandbox. `start` and `resume` are equivalent."""
    return SandboxView.from_record(core, await core.sandboxes.start(caller, ref))


@router.post("/{id}/pause")
async def pause_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> SandboxView:
    """Pause a sandbox. Its processes are frozen and keep their memory."""
    return SandboxView.from_record(core, await core.sandboxes.pause(caller, ref))


@router.post("/{id}/hibernate")
async def hibernate_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> SandboxView:
    """Pause a sandbox and move its memory to disk now. Requires the `runsc` runtime."""
    return SandboxView.from_record(core, await core.hibernation.hibernate(caller, ref))


@router.post("/{id}/stop")
async def stop_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> SandboxView:
    """Stop a sandbox. Its processes end, and its files are kept."""
    return SandboxView.from_record(core, await core.sandboxes.stop(caller, ref))

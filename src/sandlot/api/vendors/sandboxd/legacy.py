"""The legacy routes for a sandbox's lifecycle and ownership."""

import time
from contextlib import suppress
from typing import Literal

from fastapi import Request

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.vendors.sandboxd import create_request, snapshots, views
from sandlot.api.vendors.sandboxd.create_request import CreateBody
from sandlot.api.vendors.sandboxd.formats import Json, SandboxRefDep, format_id
from sandlot.core.service import Core
from sandlot.model.errors import Conflict, NotFound, SandboxFault, Unavailable
from sandlot.model.identity import Caller
from sandlot.model.sandbox import External, SandboxQuery

router = StrictRouter()


class KeepaliveBody(Schema):
    until: Integer


class ClaimBody(Schema):
    external_user_id: str
    external_project_id: str = ""
    external_workspace_id: str = ""


@router.post("/sandbox", status_code=201)
async def create(core: CoreDep, caller: CallerDep, request: Request, body: CreateBody) -> Json:
    row = views.row_with_urls(core, caller, request, await create_request.create(core, caller, body))
    if body.memory_high and not row["memory_high_enforced"]:
        row["warnings"] = [
            f"memory_high {body.memory_high} is not enforced: this server cannot throttle memory, so only "
            "the hard memory limit applies. To enforce it, use a host with cgroup v2."
        ]
    return row


@router.get("/sandboxes")
async def list_rows(
    core: CoreDep, caller: CallerDep, external_user_id: str = "", external_project_id: str = ""
) -> list[Json]:
    query = SandboxQuery(
        external_user_id=external_user_id or None, external_project_id=external_project_id or None
    )
    return [views.row(sandbox) for sandbox in await core.sandboxes.find(caller, query)]


@router.get("/sandbox/{id}")
async def get(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Json:
    """Some clients read the row's fields at the top, and others under `row`."""
    sandbox = await core.sandboxes.get(caller, ref)
    row = views.row_with_urls(core, caller, request, sandbox)
    return {**row, "row": row, **await views.inspect_view(core, caller, sandbox)}


@router.post("/sandbox/{id}/keepalive")
async def keep_alive(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: KeepaliveBody) -> Json:
    row = views.row(await core.sandboxes.keep_alive(caller, ref, body.until))
    return {"id": row["id"], "keepalive_until": row["keepalive_until"]}


@router.post("/wake/{id}")
async def wake(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    began = time.monotonic()
    try:
        sandbox = await core.sandboxes.start(caller, ref)
    except NotFound as error:
        raise NotFound(error.message, code="not_found") from None
    except (SandboxFault, Conflict) as error:
        raise Unavailable(error.message) from None
    took = round(1000 * (time.monotonic() - began))
    return {"id": format_id(sandbox.id), "status": "running", "wake_duration_ms": took}


@router.delete("/sandbox/{id}", status_code=204)
async def delete(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    try:
        await core.sandboxes.detach(caller, ref)
    except Conflict as error:
        if error.code != "invalid_state":
            raise
        await core.sandboxes.delete(caller, ref)  # the sandbox has no disk to keep


@router.post("/sandbox/{id}/purge")
async def purge(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    freed = 0
    with suppress(NotFound):
        freed = await snapshots.purge(core, caller, ref)
    return {"purged": True, "freed_bytes": freed}


@router.post("/sandbox/{id}/claim")
async def claim(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ClaimBody) -> Json:
    new = External(body.external_user_id, body.external_project_id, body.external_workspace_id)
    sandbox = await core.external_owners.claim(caller, ref, new)
    return {"id": format_id(sandbox.id), "external_user_id": sandbox.external.user_id, "claimed": True}


@router.post("/external-users/{user:path}/purge")
async def purge_user(core: CoreDep, caller: CallerDep, user: str) -> Json:
    return await _purge_all(core, caller, "user", user)


@router.post("/external-projects/{project:path}/purge")
async def purge_project(core: CoreDep, caller: CallerDep, project: str) -> Json:
    return await _purge_all(core, caller, "project", project)


async def _purge_all(core: Core, caller: Caller, kind: Literal["user", "project"], id: str) -> Json:
    count, freed = await core.external_owners.purge_all(caller, kind, id)
    return {"purged_count": count, "freed_bytes": freed}

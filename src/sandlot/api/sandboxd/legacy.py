"""The legacy routes of a sandbox's life and its owner."""

import time
from contextlib import suppress
from typing import Literal

from fastapi import Request

from sandlot.api.sandboxd import orders, snapshots, views
from sandlot.api.sandboxd.orders import CreateBody
from sandlot.api.sandboxd.wire import Json, TheSandbox, spell_id
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape, Whole
from sandlot.core.service import Core
from sandlot.model.errors import Conflict, NotFound, SandboxFault, Unavailable
from sandlot.model.identity import Caller
from sandlot.model.sandbox import External, Query

router = StrictRouter()


class KeepaliveBody(Shape):
    until: Whole


class ClaimBody(Shape):
    external_user_id: str
    external_project_id: str = ""
    external_workspace_id: str = ""


@router.post("/sandbox", status_code=201)
async def create(core: TheCore, caller: TheCaller, request: Request, body: CreateBody) -> Json:
    return views.row_with_urls(core, caller, request, await orders.create(core, caller, body))


@router.get("/sandboxes")
async def list_rows(
    core: TheCore, caller: TheCaller, external_user_id: str = "", external_project_id: str = ""
) -> list[Json]:
    query = Query(external_user_id=external_user_id or None, external_project_id=external_project_id or None)
    return [views.row(sandbox) for sandbox in await core.sandboxes.find(caller, query)]


@router.get("/sandbox/{id}")
async def get(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Json:
    """Some clients read the row's fields at the top, and others under `row`."""
    sandbox = await core.sandboxes.get(caller, ref)
    row = views.row_with_urls(core, caller, request, sandbox)
    return {**row, "row": row, **await views.inspection(core, caller, sandbox)}


@router.post("/sandbox/{id}/keepalive")
async def keep_alive(core: TheCore, caller: TheCaller, ref: TheSandbox, body: KeepaliveBody) -> Json:
    row = views.row(await core.sandboxes.keep_alive(caller, ref, body.until))
    return {"id": row["id"], "keepalive_until": row["keepalive_until"]}


@router.post("/wake/{id}")
async def wake(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Json:
    began = time.monotonic()
    try:
        sandbox = await core.sandboxes.start(caller, ref)
    except NotFound as error:
        raise NotFound(error.message, code="not_found") from None
    except (SandboxFault, Conflict) as error:
        raise Unavailable(error.message) from None
    took = round(1000 * (time.monotonic() - began))
    return {"id": spell_id(sandbox.id), "status": "running", "wake_duration_ms": took}


@router.delete("/sandbox/{id}", status_code=204)
async def delete(core: TheCore, caller: TheCaller, ref: TheSandbox) -> None:
    try:
        await core.sandboxes.detach(caller, ref)
    except Conflict as error:
        if error.code != "invalid_state":
            raise
        await core.sandboxes.delete(caller, ref)  # it has no disk to keep


@router.post("/sandbox/{id}/purge")
async def purge(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Json:
    freed = 0
    with suppress(NotFound):
        freed = await snapshots.purge(core, caller, ref)
    return {"purged": True, "freed_bytes": freed}


@router.post("/sandbox/{id}/claim")
async def claim(core: TheCore, caller: TheCaller, ref: TheSandbox, body: ClaimBody) -> Json:
    new = External(body.external_user_id, body.external_project_id, body.external_workspace_id)
    sandbox = await core.owners.claim(caller, ref, new)
    return {"id": spell_id(sandbox.id), "external_user_id": sandbox.external.user_id, "claimed": True}


@router.post("/external-users/{user:path}/purge")
async def purge_user(core: TheCore, caller: TheCaller, user: str) -> Json:
    return await _purge_all(core, caller, "user", user)


@router.post("/external-projects/{project:path}/purge")
async def purge_project(core: TheCore, caller: TheCaller, project: str) -> Json:
    return await _purge_all(core, caller, "project", project)


async def _purge_all(core: Core, caller: Caller, kind: Literal["user", "project"], id: str) -> Json:
    count, freed = await core.owners.purge_all(caller, kind, id)
    return {"purged_count": count, "freed_bytes": freed}

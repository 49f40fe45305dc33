"""Routes that reassign or erase the sandboxes of a tenant's end users."""

from pydantic import BaseModel

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.api.native.views import SandboxView
from sandlot.model.sandbox import External

router = make_router("owners")


class ClaimBody(Schema):
    external_user_id: str
    external_project_id: str = ""
    external_workspace_id: str = ""


class Purged(BaseModel):
    purged_count: int
    freed_bytes: int


@router.post("/sandboxes/{id}/claim")
async def claim(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ClaimBody) -> SandboxView:
    """Assign a sandbox to an external user. An omitted project or workspace is unchanged."""
    external = External(body.external_user_id, body.external_project_id, body.external_workspace_id)
    return SandboxView.from_record(core, await core.external_owners.claim(caller, ref, external))


@router.post("/sandboxes/{id}/purge")
async def purge(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Purged:
    """Erase a sandbox, or the disk that a soft delete kept."""
    return Purged(purged_count=1, freed_bytes=await core.external_owners.purge(caller, ref))


@router.post("/external-users/{user_id:path}/purge")
async def purge_user(core: CoreDep, caller: CallerDep, user_id: str) -> Purged:
    """Erase an external user's sandboxes and kept disks. After a failure, retry to erase the rest."""
    count, freed = await core.external_owners.purge_all(caller, "user", user_id)
    return Purged(purged_count=count, freed_bytes=freed)


@router.post("/external-projects/{project_id:path}/purge")
async def purge_project(core: CoreDep, caller: CallerDep, project_id: str) -> Purged:
    """Erase an external project's sandboxes and kept disks. After a failure, retry to erase the rest."""
    count, freed = await core.external_owners.purge_all(caller, "project", project_id)
    return Purged(purged_count=count, freed_bytes=freed)

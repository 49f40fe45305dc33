"""The /v1 routes for a sandbox's lifecycle."""

from fastapi import Request, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.sandboxd import create_request, snapshots
from sandlot.api.vendors.sandboxd.create_request import CommonBody, CreateBody, ExternalBody
from sandlot.api.vendors.sandboxd.formats import Json, SandboxRefDep, format_status
from sandlot.api.vendors.sandboxd.views import v1_view
from sandlot.core.images.service import WEB_APP
from sandlot.model.errors import Conflict, Invalid
from sandlot.model.identity import Scope

router = StrictRouter(prefix="/v1/sandboxes")


class ProjectBody(Schema):
    id: str = ""
    user_id: str = ""


class V1CreateBody(CommonBody):
    project: ProjectBody = ProjectBody()
    from_snapshot: str = ""


@router.post("")
async def create(
    core: CoreDep, caller: CallerDep, request: Request, response: Response, body: V1CreateBody
) -> Json:
    project, snapshot = body.project, body.from_snapshot
    if not (project.id and project.user_id):
        raise Invalid("project.id and project.user_id are required.")
    if body.template and snapshot:
        raise Invalid("give template or from_snapshot, not both.")
    legacy = CreateBody(
        ports=[WEB_APP.port],
        external=ExternalBody(user_id=project.user_id, project_id=project.id),
        template=body.template,
        env=body.env,
        visibility=body.visibility,
        git_remote_url=body.git_remote_url,
    )
    create_request.check(legacy)
    sandbox, new = await core.sandboxes.find_or_create_for_project(
        caller,
        project.id,
        lambda: create_request.create_project(core, caller, legacy, snapshot),
    )
    response.status_code = 201 if new else 200
    return await v1_view(core, caller, request, sandbox)


@router.get("/{id}")
async def get(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Json:
    return await v1_view(core, caller, request, await core.sandboxes.get(caller, ref))


@router.post("/{id}/stop")
async def stop(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Json:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if (status := format_status(sandbox)) not in ("running", "stopped"):
        raise Conflict(f"cannot stop a sandbox whose status is {status}.")
    if core.agent_tasks.active_task(sandbox):
        raise Conflict("the sandbox is busy with a task. Wait for it, or cancel it.", code="task_in_progress")
    return await v1_view(core, caller, request, await core.sandboxes.stop(caller, sandbox.id))


@router.delete("/{id}", status_code=204)
async def delete(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    await snapshots.purge(core, caller, ref)

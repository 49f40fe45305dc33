"""One sandbox per external project."""

from dataclasses import replace

from fastapi import Response

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.native.create_request import CreateBody
from sandlot.api.native.formats import extra_responses, make_router
from sandlot.api.native.views import SandboxView
from sandlot.model.errors import Invalid
from sandlot.model.sandbox import State

router = make_router("owners")


@router.put("/external-projects/{project_id:path}/sandbox", responses=extra_responses(SandboxView, 201, 202))
async def provide_project_sandbox(
    core: CoreDep, caller: CallerDep, project_id: str, body: CreateBody, response: Response
) -> SandboxView:
    """Get or create a project's sandbox.

    Returns 200 with the project's newest sandbox that has not failed, unchanged. If there is none, creates it
    from the body.
    """
    create_request = body.to_create_request()
    if create_request.external.project_id not in ("", project_id):
        raise Invalid(
            "external.project_id differs from the id in the path. Leave it out.", field="external.project_id"
        )
    create_request = replace(create_request, external=replace(create_request.external, project_id=project_id))
    wait = not create_request.provisioning.is_slow if body.wait is None else body.wait
    sandbox, new = await core.sandboxes.find_or_create_for_project(
        caller, project_id, lambda: core.create(caller, create_request, wait=wait)
    )
    if new:
        response.status_code = 202 if sandbox.state is State.CREATING else 201
    return SandboxView.from_record(core, sandbox)

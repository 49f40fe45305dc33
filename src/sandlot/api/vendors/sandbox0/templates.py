"""Template routes. A create returns immediately, and a claim waits for the build."""

from dataclasses import replace
from typing import Annotated

from fastapi import Header

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.sandbox0 import captured_templates
from sandlot.api.vendors.sandbox0 import template_specs as specs
from sandlot.api.vendors.sandbox0.captured_templates import CaptureBody
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    format_time,
    make_router,
    owner_fields,
    success_reply,
)
from sandlot.api.vendors.sandbox0.template_specs import BASE, Lifecycle, Resources, TemplateSpec
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.builds import BuildState, Recipe, Template
from sandlot.model.errors import Conflict, Forbidden
from sandlot.model.identity import Caller, Scope
from sandlot.model.template_names import check_name

router = make_router("/templates")

DEFAULT = "default"  # `base`, unless the tenant has a template of this name

_CREATION_STATES = {BuildState.READY: "ready", BuildState.FAILED: "failed", BuildState.CANCELLED: "failed"}


class UpdateBody(Schema):
    spec: TemplateSpec


class CreateBody(UpdateBody):
    template_id: str


def vendor_template_name(name: str) -> str:
    return DEFAULT if name == BASE else name


async def _find(core: Core, caller: Caller, name: str) -> Template | None:
    return next((each for each in await core.templates.all(caller) if each.name == name), None)


def with_read_scope(caller: Caller) -> Caller:
    """Add the read scope, because a caller who may claim must be able to look up the template."""
    validation.require_scope(caller, Scope.WRITE)
    return replace(caller, scopes=frozenset([Scope.READ]))


async def resolve_for_claim(core: Core, caller: Caller, name: str) -> tuple[str, Lifecycle]:
    """Wait until the latest spec is built, then return the template's core name and its timers."""
    reader = with_read_scope(caller)
    if not (template := await _find(core, reader, name)):
        return BASE if name == DEFAULT else name, Lifecycle()
    spec = specs.stored_spec(template)
    for latest in (await core.templates.list_builds(reader, name))[:1] if spec.model_fields_set else ():
        if latest.state is BuildState.BUILDING:
            latest = await core.templates.get_build(reader, name, latest.id, wait=True)
        if latest.failure:  # an earlier build would lack the current spec's limits and policy
            message = f"the template {name} could not be built: {latest.failure.message}"
            raise Conflict(message, code=latest.failure.code)
    return name, spec.lifecycle


def _default_view(core: Core) -> Json:
    spec = {
        "description": "Debian with Python",
        "mainContainer": specs.container_view(Recipe(), core.settings, Resources()),
    }
    times = dict.fromkeys(("created_at", "updated_at"), format_time(None))
    return {"template_id": DEFAULT, "scope": "public", "spec": spec, **times}


async def _view(core: Core, caller: Caller, template: Template) -> Json:
    latest = next(iter(await core.templates.list_builds(caller, template.name)), None)
    state = latest.state if latest else BuildState.WAITING
    ready = {"type": "Ready", "status": str(state is BuildState.READY), "reason": state}
    message = {"message": latest.failure.message if latest and latest.failure else ""}
    creation = {"state": _CREATION_STATES.get(state, "creating"), "stage": "publishing", "reason": state}
    return {
        "template_id": template.name,
        "scope": "team",
        **owner_fields(template.owner),
        "spec": specs.view(template, latest, core.settings),
        "status": {"conditions": [ready | message], "creation": creation | message},
        "created_at": format_time(template.created_at),
        "updated_at": format_time(template.updated_at),
    }


async def _get_owned(core: Core, caller: Caller, name: str) -> Template:
    if name == DEFAULT and not await _find(core, caller, name):
        raise Forbidden("the template default is built in. Create one of your own, under any name.")
    return await core.templates.get(caller, name)


@router.post("")
async def create_template(core: CoreDep, caller: CallerDep, body: CreateBody) -> Reply:
    check_name(name := body.template_id)
    if await _find(core, caller, name) or await captured_templates.find(core, caller, name):
        raise captured_templates.name_taken_error(name)
    await core.templates.build(
        caller, name, body.spec.to_build_request(), changes=body.spec.to_update({}), queue=True
    )
    return success_reply(await _view(core, caller, await core.templates.get(caller, name)), 201)


@router.post("/from-sandbox")
async def create_from_sandbox(
    core: CoreDep,
    caller: CallerDep,
    body: CaptureBody,
    idempotency_key: Annotated[str | None, Header()] = None,
) -> Reply:
    check_name(body.template_id)
    if await _find(core, caller, body.template_id):
        raise captured_templates.name_taken_error(body.template_id)
    snapshot = await captured_templates.capture(core, caller, body, idempotency_key)
    return success_reply(captured_templates.view(snapshot), 202)


@router.get("")
async def list_templates(core: CoreDep, caller: CallerDep) -> Reply:
    shown = [await _view(core, caller, each) for each in await core.templates.all(caller)]
    shown += map(captured_templates.view, await captured_templates.find_all(core, caller))
    if all(each["template_id"] != DEFAULT for each in shown):
        shown.insert(0, _default_view(core))
    return success_reply({"templates": shown, "count": len(shown)})


@router.get("/{template}")
async def get_template(core: CoreDep, caller: CallerDep, template: str) -> Reply:
    if captured := await captured_templates.find(core, caller, template):
        return success_reply(captured_templates.view(captured))
    if template == DEFAULT and not await _find(core, caller, template):
        return success_reply(_default_view(core))
    return success_reply(await _view(core, caller, await core.templates.get(caller, template)))


@router.put("/{template}")
async def update_template(core: CoreDep, caller: CallerDep, template: str, body: UpdateBody) -> Reply:
    if await captured_templates.find(core, caller, template):
        raise unsupported_error(
            "way to update a template made from a sandbox", "spec", "Delete it, and make it again."
        )
    found = await _get_owned(core, caller, template)
    earlier = await core.templates.list_builds(caller, found.name)
    await core.templates.build(
        caller,
        found.name,
        body.spec.to_build_request(),
        changes=body.spec.to_update(found.labels),
        queue=True,
    )
    for build in earlier:
        if build.state is BuildState.BUILDING:  # it could finish last and replace the new spec
            await core.templates.cancel(caller, found.name, build.id)
    return success_reply(await _view(core, caller, await core.templates.get(caller, found.name)))


@router.delete("/{template}")
async def delete_template(core: CoreDep, caller: CallerDep, template: str) -> Reply:
    if captured := await captured_templates.find(core, caller, template):
        await core.snapshots.delete(caller, captured.id)
    else:
        await core.templates.delete(caller, (await _get_owned(core, caller, template)).name)
    return success_reply({"message": "the template was deleted"})

"""Listing templates and their builds."""

from typing import Annotated

from fastapi import Depends, Query, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.vendors.e2b import template_views as views
from sandlot.api.vendors.e2b.build_request import is_base
from sandlot.api.vendors.e2b.formats import (
    Cursor,
    Json,
    Limit,
    page_response,
    paginate_newest_first,
    reject_team,
)
from sandlot.api.vendors.e2b.template_views import Usage
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.images.service import BUILTINS, builtin_name
from sandlot.core.service import Core
from sandlot.model import sandbox as model
from sandlot.model.builds import Template, TemplateUpdate
from sandlot.model.errors import Invalid, NotFound, Unsupported
from sandlot.model.identity import Caller

router = StrictRouter()

_STATUSES = ("waiting", "building", "ready", "error")


async def _reject_team_param(team: Annotated[str, Query(alias="teamID")] = "") -> None:
    reject_team(team)


async def _usage(core: Core, caller: Caller) -> dict[str, Usage]:
    """Return usage by template name."""
    found: dict[str, Usage] = {}
    for sandbox in reversed(await core.sandboxes.find(caller, model.SandboxQuery())):
        name = sandbox.spec.template
        found[name] = Usage(found.get(name, Usage()).count + 1, sandbox.created_at)
    return found


async def _template_views(core: Core, caller: Caller, templates: list[Template]) -> list[Json]:
    usage, shown = await _usage(core, caller), []
    for template in templates:
        try:
            builds = await core.templates.list_builds(caller, template.name)
        except NotFound:  # deleted concurrently
            builds = []
        shown.append(views.template_view(core.settings, template, builds, usage.get(template.name, Usage())))
    return shown


async def _find(core: Core, caller: Caller, ref: str) -> Template | str:
    """Find the caller's template, or else return the name of a built-in template."""
    try:
        return await core.templates.get(caller, ref)
    except NotFound:
        if name := "base" if is_base(ref) else builtin_name(ref):
            return name
        raise


async def _template_view(core: Core, caller: Caller, found: Template | str) -> Json:
    if isinstance(found, str):
        return views.builtin_view(core.settings, found, (await _usage(core, caller)).get(found, Usage()))
    return (await _template_views(core, caller, [found]))[0]


@router.get("/templates", dependencies=[Depends(_reject_team_param)])
async def list_all_templates(core: CoreDep, caller: CallerDep) -> Response:
    return json_response(await _template_views(core, caller, await core.templates.all(caller)))


@router.get("/v2/templates", dependencies=[Depends(_reject_team_param)])
async def list_templates(
    core: CoreDep, caller: CallerDep, limit: Limit = 100, cursor: Cursor = ""
) -> Response:
    page, following = paginate_newest_first(await core.templates.all(caller), limit, cursor)
    return page_response(await _template_views(core, caller, page), following)


@router.get("/default-templates")
async def list_builtin_templates(core: CoreDep, caller: CallerDep) -> Response:
    usage, names = await _usage(core, caller), sorted(["base", *BUILTINS])
    return json_response([views.builtin_view(core.settings, it, usage.get(it, Usage())) for it in names])


@router.get("/v2/templates/{template}")
async def get_template(core: CoreDep, caller: CallerDep, template: str) -> Response:
    return json_response(await _template_view(core, caller, await _find(core, caller, template)))


async def _build_page(
    core: Core, caller: Caller, found: Template | str, limit: int, cursor: str, statuses: str, tags: str
) -> tuple[list[Json], str]:
    wanted_statuses, wanted_tags = ({it for it in text.split(",") if it} for text in (statuses, tags))
    if wanted_statuses - set(_STATUSES):
        raise Invalid(f"statuses may hold only {', '.join(_STATUSES)}.", field="statuses")
    if isinstance(found, str):
        return [], ""
    builds = [
        build
        for build in await core.templates.list_builds(caller, found.name)
        if (not wanted_statuses or views.status(build) in wanted_statuses)
        and (not wanted_tags or wanted_tags.intersection(views.current_tags(found, build)))
    ]
    page, following = paginate_newest_first(builds, limit, cursor)
    return [views.build_view(core.settings, found, build) for build in page], following


@router.get("/templates/{template}")
async def get_template_with_builds(
    core: CoreDep, caller: CallerDep, template: str, limit: Limit = 100, cursor: Cursor = ""
) -> Response:
    found = await _find(core, caller, template)
    builds, following = await _build_page(core, caller, found, limit, cursor, "", "")
    return page_response(await _template_view(core, caller, found) | {"builds": builds}, following)


@router.get("/templates/{template}/builds")
async def list_builds(
    core: CoreDep,
    caller: CallerDep,
    template: str,
    limit: Limit = 100,
    cursor: Cursor = "",
    statuses: str = "",
    tags: str = "",
) -> Response:
    found = await _find(core, caller, template)
    return page_response(*await _build_page(core, caller, found, limit, cursor, statuses, tags))


class _UpdateBody(Message):
    public: bool = False


@router.patch("/templates/{template}")
@router.patch("/v2/templates/{template}")
async def update_template(core: CoreDep, caller: CallerDep, template: str, body: _UpdateBody) -> Response:
    if body.public:
        raise Unsupported("public is not supported: only its own tenant can use a template.", field="public")
    return json_response({"names": [(await core.templates.update(caller, template, TemplateUpdate())).name]})

"""Routes for template names and tags. They must come before `DELETE /templates/NAME`."""

from fastapi import Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.vendors.e2b.build_request import is_base
from sandlot.api.vendors.e2b.idempotency import idempotent_post
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.images.service import builtin_name
from sandlot.model.builds import DEFAULT_TAG
from sandlot.model.errors import NotFound
from sandlot.model.template_names import resolve_tag, split_target

router = StrictRouter()


@router.get("/templates/aliases/{name:path}")
async def find_alias(core: CoreDep, caller: CallerDep, name: str) -> Response:
    ref, tag = split_target(name)
    try:
        template = await core.templates.get(caller, ref)
    except NotFound:
        if tag == DEFAULT_TAG and (given := "base" if is_base(ref) else builtin_name(ref)):
            return json_response({"templateID": given, "public": True})
        raise
    if ":" in name or not template.tags:  # a template whose builds all failed is unusable
        resolve_tag(template, tag)
    return json_response({"templateID": template.id, "public": False})


class _AssignTagsBody(Message):
    target: str
    tags: list[str]


@idempotent_post(router, "/templates/tags")
async def assign_tags(core: CoreDep, caller: CallerDep, body: _AssignTagsBody) -> Response:
    ref, source = split_target(body.target)
    tags = [tag.removeprefix(f"{ref}:") for tag in body.tags]
    template = await core.templates.tag(caller, body.target, tags)
    return json_response({"tags": tags, "buildID": resolve_tag(template, source)}, 201)


class _RemoveTagsBody(Message):
    name: str
    tags: list[str]


@router.delete("/templates/tags", status_code=204)
async def remove_tags(core: CoreDep, caller: CallerDep, body: _RemoveTagsBody) -> None:
    await core.templates.untag(caller, body.name, body.tags)

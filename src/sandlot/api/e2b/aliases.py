"""Templates' names and tags. These routes are mounted before the one that deletes any /templates/NAME."""

from fastapi import Response

from sandlot.api.e2b.recipes import is_base
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.core.templating.builtin_templates import builtin_name
from sandlot.core.templating.sources import split_target, tagged
from sandlot.model.builds import DEFAULT_TAG
from sandlot.model.errors import NotFound

router = StrictRouter()


@router.get("/templates/aliases/{name:path}")
async def find_alias(core: TheCore, caller: TheCaller, name: str) -> Response:
    ref, tag = split_target(name)
    try:
        template = await core.templates.get(caller, ref)
    except NotFound:
        if tag == DEFAULT_TAG and (given := "base" if is_base(ref) else builtin_name(ref)):
            return json_response({"templateID": given, "public": True})
        raise
    if ":" in name or not template.tags:  # one whose builds have all failed is of no use to a create
        tagged(template, tag)
    return json_response({"templateID": template.id, "public": False})


class _Assignment(Message):
    target: str
    tags: list[str]


@router.post("/templates/tags")
async def assign_tags(core: TheCore, caller: TheCaller, body: _Assignment) -> Response:
    ref, source = split_target(body.target)
    tags = [tag.removeprefix(f"{ref}:") for tag in body.tags]
    template = await core.templates.tag(caller, body.target, tags)
    return json_response({"tags": tags, "buildID": tagged(template, source)}, 201)


class _Removal(Message):
    name: str
    tags: list[str]


@router.delete("/templates/tags", status_code=204)
async def remove_tags(core: TheCore, caller: TheCaller, body: _Removal) -> None:
    await core.templates.untag(caller, body.name, body.tags)

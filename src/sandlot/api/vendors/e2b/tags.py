"""Template tag queries. Sandlot keeps no tag history, so each tag has one assignment."""

from typing import Annotated, Literal
from uuid import uuid5

from fastapi import Query, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.times import format_time
from sandlot.api.vendors.e2b.formats import Json, Limit
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.service import Core
from sandlot.model.builds import Build
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller

router = StrictRouter(prefix="/templates/{template}/tags")


async def _tagged_builds(core: Core, caller: Caller, template: str) -> dict[str, Build]:
    """Return the tagged builds, newest first."""
    tags = (await core.templates.get(caller, template)).tags
    builds = await core.templates.list_builds(caller, template)
    return {tag: build for build in builds for tag, id in tags.items() if id == build.id}


def _assignment_view(tag: str, build: Build) -> Json:
    return {
        "assignmentId": uuid5(build.id, tag),
        "buildId": build.id,
        "assignedAt": format_time(build.ended_at or build.created_at),
        "buildCreatedAt": format_time(build.created_at),
        "buildFinishedAt": format_time(build.ended_at) if build.ended_at else None,
    }


@router.get("")
async def list_tags(core: CoreDep, caller: CallerDep, template: str) -> Response:
    return json_response(
        [
            {"tag": tag, "buildID": build.id, "createdAt": format_time(build.created_at)}
            for tag, build in (await _tagged_builds(core, caller, template)).items()
        ]
    )


@router.get("/count")
async def count_tags(core: CoreDep, caller: CallerDep, template: str) -> Response:
    return json_response({"total": len((await core.templates.get(caller, template)).tags)})


@router.get("/exists")
async def tag_exists(core: CoreDep, caller: CallerDep, template: str, tag: str) -> Response:
    tags = (await core.templates.get(caller, template)).tags
    return json_response({"exists": tag in tags, "normalizedTag": tag})


@router.get("/groups")
async def list_tag_groups(
    core: CoreDep,
    caller: CallerDep,
    template: str,
    _each: Annotated[int, Query(alias="assignmentLimit", ge=1)] = 1,
    limit: Annotated[int, Query(alias="tagsLimit", ge=1, le=100)] = 25,
    cursor: Annotated[str, Query(alias="tagsCursor")] = "",
    search: str = "",
    sort: Literal["latest_asc", "latest_desc", "name_asc", "name_desc"] = "latest_desc",
) -> Response:
    builds = await _tagged_builds(core, caller, template)
    tags = sorted(
        (tag for tag in builds if search.lower() in tag.lower()),
        key=lambda tag: (builds[tag].created_at if sort.startswith("latest") else 0, tag),
        reverse=sort.endswith("desc"),
    )
    if cursor and cursor not in tags:
        raise Invalid("tagsCursor must be the nextCursor of an earlier page.", field="tagsCursor")
    tags = tags[tags.index(cursor) :] if cursor else tags
    groups = [{"tag": it, "assignments": [_assignment_view(it, builds[it])], "hasMore": False} for it in tags]
    return json_response({"tags": groups[:limit], "nextCursor": tags[limit] if len(tags) > limit else None})


@router.get("/{tag}/assignments")
async def list_assignments(
    core: CoreDep,
    caller: CallerDep,
    template: str,
    tag: str,
    cursor: str = "",
    limit: Limit = 100,
) -> Response:
    if cursor:
        raise Invalid("cursor must be left out: a tag's assignments fit on one page.", field="cursor")
    build = (await _tagged_builds(core, caller, template)).get(tag)
    return json_response({"data": [_assignment_view(tag, build)] if build else [], "nextCursor": None})

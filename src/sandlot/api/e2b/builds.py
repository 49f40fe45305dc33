"""A template's build: named first, then given its files, then started and polled."""

from contextlib import aclosing
from typing import Annotated, Literal
from uuid import UUID

from fastapi import Query, Request, Response
from pydantic import Field

from sandlot.api.e2b.monitoring import Level, Moment, is_at_least
from sandlot.api.e2b.recipes import StartBody, spell_step
from sandlot.api.e2b.template_views import status
from sandlot.api.e2b.wire import Json, Limit, refuse_team
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter, raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Whole
from sandlot.api.web.times import spell_time
from sandlot.core import rules
from sandlot.core.creating.origins import default_disk_mb, default_limits
from sandlot.core.service import Core
from sandlot.core.templating.recipes import check_word
from sandlot.core.tenancy import grants
from sandlot.model.builds import Build, LogEntry, Recipe
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller, Scope

router = StrictRouter()
open_router = StrictRouter()

_UPLOAD_LIFETIME = 3600


class _Request(Message):
    name: str = ""
    alias: str = ""  # the former spelling of name
    team: str = Field("", alias="teamID")
    tags: list[str] = []
    cpu_count: Whole | None = None
    memory_mb: Whole | None = Field(None, alias="memoryMB")
    max_cpu_count: Whole | None = None
    max_memory_mb: Whole | None = Field(None, alias="maxMemoryMB")
    min_free_disk_mb: Whole = Field(0, ge=0)


@router.post("/v3/templates")
async def request_build(core: TheCore, caller: TheCaller, body: _Request) -> Response:
    refuse_team(body.team)
    if body.name and body.alias not in ("", body.name):
        raise Invalid("alias is the former spelling of name. Give only name.", field="alias")
    target, settings = body.name or body.alias, core.settings
    if body.max_cpu_count is not None:
        rules.between("maxCpuCount", body.max_cpu_count, body.cpu_count or 1, settings.max_cpu)
    if body.max_memory_mb is not None:
        least = body.memory_mb or default_limits(settings).memory_mb
        rules.between("maxMemoryMB", body.max_memory_mb, least, settings.max_memory_mb)
    # A template's own files take none of a sandbox's disk, but the file system takes up to an eighth.
    disk_mb = body.min_free_disk_mb * 8 // 7
    larger = disk_mb if disk_mb > default_disk_mb(settings) else None
    recipe = Recipe(
        cpu=body.cpu_count,
        memory_mb=body.memory_mb,
        disk_mb=larger,
        max_cpu=body.max_cpu_count,
        max_memory_mb=body.max_memory_mb,
    )
    build = await core.templates.reserve(caller, target, body.tags, recipe)
    names = [target.partition(":")[0]]
    return json_response(
        _identity(build) | {"public": False, "names": names, "aliases": names, "tags": build.tags}, 202
    )


@router.get("/templates/{template}/files/{hash}")
async def link_upload(
    core: TheCore, caller: TheCaller, request: Request, template: str, hash: str
) -> Response:
    rules.permit(caller, Scope.WRITE)
    await core.templates.get(caller, template)
    check_word("hash", hash)
    token = grants.issue(core.context, caller, f"upload {hash}", _UPLOAD_LIFETIME)
    url = request.url.replace(path=f"/template-files/{hash}", query=f"token={token}")
    present = await core.templates.files.size(caller, hash) is not None
    return json_response({"present": present, "url": str(url)}, 201)


@open_router.put("/template-files/{hash}", status_code=204, openapi_extra=raw("application/x-tar"))
async def upload(core: TheCore, request: Request, hash: str, token: str = "") -> None:
    caller = request.scope["state"]["caller"] = grants.admit(core.context, token, f"upload {hash}")
    await core.templates.files.put(caller, hash, request.stream(), queue=True)


@router.post("/v2/templates/{template}/builds/{id}")
async def start_build(core: TheCore, caller: TheCaller, template: str, id: UUID, body: StartBody) -> Response:
    reserved = await core.templates.get_build(caller, template, id)
    await core.templates.start(caller, template, id, body.commission(reserved.recipe), queue=True)
    return Response(status_code=202)


@router.get("/templates/{template}/builds/{id}/status")
async def build_status(
    core: TheCore,
    caller: TheCaller,
    template: str,
    id: UUID,
    offset: Annotated[int, Query(alias="logsOffset", ge=0)] = 0,
    limit: Limit = 100,
    level: Level = "debug",
) -> Response:
    build = await core.templates.get_build(caller, template, id)
    entries = (await _log(core, caller, build, level))[offset : offset + limit]
    view = _identity(build) | {
        "status": status(build),
        "logs": [entry.message for entry in entries],
        "logEntries": [_entry(build, entry) for entry in entries],
    }
    if failure := build.failure:
        view["reason"] = {"message": failure.message, "step": spell_step(build.recipe, failure.step)}
    return json_response(view)


@router.get("/templates/{template}/builds/{id}/logs")
async def build_logs(
    core: TheCore,
    caller: TheCaller,
    template: str,
    id: UUID,
    cursor: Moment = None,
    limit: Limit = 100,
    direction: Literal["forward", "backward"] = "forward",
    level: Level = "debug",
    source: Literal["temporary", "persistent"] = "persistent",  # there is one log, which is both
) -> Response:
    build = await core.templates.get_build(caller, template, id)
    step = 1 if direction == "forward" else -1
    entries = [
        _entry(build, entry)
        for entry in (await _log(core, caller, build, level))[::step]
        if cursor is None or step * int(entry.at * 1000) >= step * cursor
    ]
    return json_response({"logs": entries[:limit]})


async def _log(core: Core, caller: Caller, build: Build, level: Level) -> list[LogEntry]:
    async with aclosing(core.templates.logs(caller, str(build.template_id), build.id, 0)) as batches:
        return [entry for entry in await anext(batches) if is_at_least(entry.level, level)]


def _identity(build: Build) -> Json:
    return {"templateID": build.template_id, "buildID": build.id}


def _entry(build: Build, entry: LogEntry) -> Json:
    step = spell_step(build.recipe, entry.step)
    return {"timestamp": spell_time(entry.at), "message": entry.message, "level": entry.level, "step": step}

"""Template build routes. A client creates a build, uploads its files, starts it, and polls it."""

from contextlib import aclosing
from typing import Annotated, Literal
from uuid import UUID

from fastapi import Query, Request, Response
from pydantic import Field

from sandlot.api.common.bodies import StrictRouter, raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer
from sandlot.api.common.times import format_time
from sandlot.api.vendors.e2b.build_request import StartBody, format_step
from sandlot.api.vendors.e2b.formats import Json, Limit, reject_team
from sandlot.api.vendors.e2b.idempotency import idempotent_post
from sandlot.api.vendors.e2b.monitoring import Level, TimestampParam, is_at_least
from sandlot.api.vendors.e2b.template_views import status
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.sandboxes.service import default_disk_mb, default_limits
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.builds import Build, LogEntry, Recipe
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller, Scope
from sandlot.model.template_names import check_identifier

router = StrictRouter()
open_router = StrictRouter()

_UPLOAD_TOKEN_TTL = 3600


class _ReserveBuildBody(Message):
    name: str = ""
    alias: str = ""  # the deprecated form of `name`
    team: str = Field("", alias="teamID")
    tags: list[str] = []
    cpu_count: Integer | None = None
    memory_mb: Integer | None = Field(None, alias="memoryMB")
    max_cpu_count: Integer | None = None
    max_memory_mb: Integer | None = Field(None, alias="maxMemoryMB")
    min_free_disk_mb: Integer = Field(0, ge=0)


@idempotent_post(router, "/v3/templates")
async def request_build(core: CoreDep, caller: CallerDep, body: _ReserveBuildBody) -> Response:
    reject_team(body.team)
    if body.name and body.alias not in ("", body.name):
        raise Invalid("alias is the deprecated form of name. Give only name.", field="alias")
    target, settings = body.name or body.alias, core.settings
    if body.max_cpu_count is not None:
        validation.check_range("maxCpuCount", body.max_cpu_count, body.cpu_count or 1, settings.max_cpu)
    if body.max_memory_mb is not None:
        least = body.memory_mb or default_limits(settings).memory_mb
        validation.check_range("maxMemoryMB", body.max_memory_mb, least, settings.max_memory_mb)
    # Template files do not count toward a sandbox's disk, but file system overhead takes up to an eighth.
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
        _id_fields(build) | {"public": False, "names": names, "aliases": names, "tags": build.tags}, 202
    )


@router.get("/templates/{template}/files/{hash}")
async def link_upload(
    core: CoreDep, caller: CallerDep, request: Request, template: str, hash: str
) -> Response:
    validation.require_scope(caller, Scope.WRITE)
    await core.templates.get(caller, template)
    check_identifier("hash", hash)
    token = core.keys.resource_tokens.issue(caller, f"upload {hash}", _UPLOAD_TOKEN_TTL)
    url = request.url.replace(path=f"/template-files/{hash}", query=f"token={token}")
    present = await core.templates.files.size(caller, hash) is not None
    return json_response({"present": present, "url": str(url)}, 201)


@open_router.put("/template-files/{hash}", status_code=204, openapi_extra=raw_body("application/x-tar"))
async def upload(core: CoreDep, request: Request, hash: str, token: str = "") -> None:
    caller = request.scope["state"]["caller"] = core.keys.resource_tokens.verify(token, f"upload {hash}")
    await core.templates.files.put(caller, hash, request.stream(), queue=True)


@idempotent_post(router, "/v2/templates/{template}/builds/{id}")
async def start_build(core: CoreDep, caller: CallerDep, template: str, id: UUID, body: StartBody) -> Response:
    reserved = await core.templates.get_build(caller, template, id)
    await core.templates.start(caller, template, id, body.to_build_request(reserved.recipe), queue=True)
    return Response(status_code=202)


@router.get("/templates/{template}/builds/{id}/status")
async def build_status(
    core: CoreDep,
    caller: CallerDep,
    template: str,
    id: UUID,
    offset: Annotated[int, Query(alias="logsOffset", ge=0)] = 0,
    limit: Limit = 100,
    level: Level = "debug",
) -> Response:
    build = await core.templates.get_build(caller, template, id)
    entries = (await _read_log(core, caller, build, level))[offset : offset + limit]
    view = _id_fields(build) | {
        "status": status(build),
        "logs": [entry.message for entry in entries],
        "logEntries": [_log_entry_view(build, entry) for entry in entries],
    }
    if failure := build.failure:
        view["reason"] = {"message": failure.message, "step": format_step(build.recipe, failure.step)}
    return json_response(view)


@router.get("/templates/{template}/builds/{id}/logs")
async def build_logs(
    core: CoreDep,
    caller: CallerDep,
    template: str,
    id: UUID,
    cursor: TimestampParam = None,
    limit: Limit = 100,
    direction: Literal["forward", "backward"] = "forward",
    level: Level = "debug",
    source: Literal["temporary", "persistent"] = "persistent",  # both values select the same log
) -> Response:
    build = await core.templates.get_build(caller, template, id)
    step = 1 if direction == "forward" else -1
    entries = [
        _log_entry_view(build, entry)
        for entry in (await _read_log(core, caller, build, level))[::step]
        if cursor is None or step * int(entry.at * 1000) >= step * cursor
    ]
    return json_response({"logs": entries[:limit]})


async def _read_log(core: Core, caller: Caller, build: Build, level: Level) -> list[LogEntry]:
    async with aclosing(core.templates.logs(caller, str(build.template_id), build.id, 0)) as batches:
        return [entry for entry in await anext(batches) if is_at_least(entry.level, level)]


def _id_fields(build: Build) -> Json:
    return {"templateID": build.template_id, "buildID": build.id}


def _log_entry_view(build: Build, entry: LogEntry) -> Json:
    step = format_step(build.recipe, entry.step)
    return {"timestamp": format_time(entry.at), "message": entry.message, "level": entry.level, "step": step}

"""A template's build: named first, then given its files, then started and polled."""

from contextlib import aclosing
from typing import Annotated
from uuid import UUID

from fastapi import Query, Request, Response
from pydantic import Field

from sandlot.api.e2b.recipes import StartBody, spell_step
from sandlot.api.e2b.wire import Json, Limit
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter, raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Whole
from sandlot.api.web.times import spell_time
from sandlot.core import rules
from sandlot.core.creating.origins import default_disk_mb
from sandlot.core.templating.recipes import check_word
from sandlot.core.tenancy import grants
from sandlot.model.builds import Build, BuildState, LogEntry, Recipe
from sandlot.model.identity import Scope

router = StrictRouter()
open_router = StrictRouter()

_UPLOAD_LIFETIME = 3600
_STATUSES = {BuildState.FAILED: "error", BuildState.CANCELLED: "error"}


class _Request(Message):
    name: str
    tags: list[str] = []
    cpu_count: Whole | None = None
    memory_mb: Whole | None = Field(None, alias="memoryMB")
    min_free_disk_mb: Whole = Field(0, ge=0)


@router.post("/v3/templates")
async def request_build(core: TheCore, caller: TheCaller, body: _Request) -> Response:
    # A template's own files take none of a sandbox's disk, but the file system takes up to an eighth.
    disk_mb = body.min_free_disk_mb * 8 // 7
    larger = disk_mb if disk_mb > default_disk_mb(core.settings) else None
    recipe = Recipe(cpu=body.cpu_count, memory_mb=body.memory_mb, disk_mb=larger)
    build = await core.templates.reserve(caller, body.name, body.tags, recipe)
    names = [body.name.partition(":")[0]]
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
    await core.templates.files.put(caller, hash, request.stream())


@router.post("/v2/templates/{template}/builds/{id}")
async def start_build(core: TheCore, caller: TheCaller, template: str, id: UUID, body: StartBody) -> Response:
    reserved = await core.templates.get_build(caller, template, id)
    await core.templates.start(caller, template, id, body.commission(reserved.recipe))
    return Response(status_code=202)


@router.get("/templates/{template}/builds/{id}/status")
async def build_status(
    core: TheCore,
    caller: TheCaller,
    template: str,
    id: UUID,
    offset: Annotated[int, Query(alias="logsOffset", ge=0)] = 0,
    limit: Limit = 100,
) -> Response:
    build = await core.templates.get_build(caller, template, id)
    async with aclosing(core.templates.logs(caller, template, id, offset)) as batches:
        entries = (await anext(batches))[:limit]
    view = _identity(build) | {
        "status": _STATUSES.get(build.state, build.state),
        "logs": [entry.message for entry in entries],
        "logEntries": [_entry(build, entry) for entry in entries],
    }
    if failure := build.failure:
        view["reason"] = {"message": failure.message, "step": spell_step(build.recipe, failure.step)}
    return json_response(view)


def _identity(build: Build) -> Json:
    return {"templateID": build.template_id, "buildID": build.id}


def _entry(build: Build, entry: LogEntry) -> Json:
    step = spell_step(build.recipe, entry.step)
    return {"timestamp": spell_time(entry.at), "message": entry.message, "level": entry.level, "step": step}

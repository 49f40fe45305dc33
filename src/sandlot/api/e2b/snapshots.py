"""Snapshots and forks. To this API a snapshot is a kind of template, named `name:tag`."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Annotated
from uuid import UUID

from fastapi import Query, Request, Response

from sandlot.api.e2b import views
from sandlot.api.e2b.wire import (
    DEFAULT_TIMEOUT,
    NEXT,
    NOTES,
    Cursor,
    Json,
    Lifetime,
    Limit,
    TheSandbox,
    read_ref,
)
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Whole
from sandlot.core import rules
from sandlot.core.lifetimes.sandboxes import Changes
from sandlot.core.service import Core
from sandlot.core.storage.forks import Differences
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, Tier
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import Naming

router = StrictRouter()

# The name is a label, since a new snapshot must be whole before the one that had its name goes.
_LABEL = "e2b.name"
_NAME = re.compile(r"(?:[\w.-]{1,64}/)?[\w.-]{1,128}(?::[\w.-]{1,64})?", re.ASCII)


def _tagged(name: str) -> str:
    return name if ":" in name else f"{name}:default"


def _names(snapshot: Snapshot) -> list[str]:
    return [_tagged(name) for name in (snapshot.labels.get(_LABEL), snapshot.name) if name]


def _goes_by(snapshot: Snapshot, name: str) -> bool:
    return _tagged(name) in (*_names(snapshot), _tagged(snapshot.id))


async def named(core: Core, caller: Caller, name: str) -> list[Snapshot]:
    """Newest first. It is for a caller who may write, and so could name any of them by its id."""
    rules.permit(caller, Scope.WRITE)
    return [it for it in await core.snapshots.find(Caller(caller.owner)) if _goes_by(it, name)]


def _shown(snapshot: Snapshot) -> Json:
    names = _names(snapshot)
    return {"snapshotID": names[0] if names else _tagged(snapshot.id), "names": names}


class _Take(Message):
    name: str = ""
    memory: bool | None = None


@router.post("/sandboxes/{id}/snapshots")
async def take_snapshot(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Take) -> Response:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if body.name and (not _NAME.fullmatch(body.name) or _tagged(body.name) == "base:default"):
        raise Invalid("name must be like my-snapshot or my-snapshot:v2, and not base.", field="name")
    labels = {_LABEL: _tagged(body.name)} if body.name else {}
    snapshot = await core.snapshots.take(caller, sandbox.id, Naming(labels=labels), memory=body.memory)
    owner = Caller(sandbox.owner, caller.scopes)
    for earlier in await named(core, owner, body.name) if body.name else ():
        if earlier.id < snapshot.id and earlier.labels.get(_LABEL) == labels[_LABEL]:
            with suppress(NotFound):
                await core.snapshots.delete(owner, earlier.id)
    return json_response(_shown(snapshot), 201)


@router.get("/snapshots")
async def list_snapshots(
    core: TheCore,
    caller: TheCaller,
    source: Annotated[str, Query(alias="sandboxID")] = "",
    name: str = "",
    limit: Limit = 100,
    cursor: Cursor = "",
) -> Response:
    ref = read_ref(source)
    if isinstance(ref, UUID):  # its snapshots outlive it
        found = [it for it in await core.snapshots.find(caller) if it.sandbox_id == ref]
    else:
        found = await core.snapshots.find(caller, ref or None)
    found = [it for it in found if (not name or _goes_by(it, name)) and (not cursor or it.id < cursor)]
    response = json_response([_shown(snapshot) for snapshot in found[:limit]])
    if len(found) > limit:
        response.headers[NEXT] = found[limit - 1].id
    return response


@router.delete("/templates/{name:path}", status_code=204)
async def delete_template(core: TheCore, caller: TheCaller, name: str) -> None:
    if snapshots := await named(core, caller, name):
        await core.snapshots.delete(caller, snapshots[0].id)
    else:
        await core.templates.delete(caller, name)


class _Fork(Message):
    timeout: Lifetime = DEFAULT_TIMEOUT
    count: Whole = 1


@router.post("/sandboxes/{id}/fork")
async def fork_sandbox(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, body: _Fork
) -> Response:
    source = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if source.clocks.soft_deadline is not None or source.spec.tier is Tier.PERSISTENT:
        differences = Differences(ttl_seconds=body.timeout)
    else:
        differences = Differences(hard_ttl_seconds=body.timeout)
    forks = await core.forks.fork(caller, source.id, differences, body.count)
    forks = [await _liken(core, caller, fork, source) for fork in forks]
    return json_response([{"sandbox": views.connected(core, caller, request, it)} for it in forks], 201)


async def _liken(core: Core, caller: Caller, fork: Sandbox, source: Sandbox) -> Sandbox:
    """The core gives a fork no notes and no retention, and private previews."""
    notes = source.spec.notes.get(NOTES)
    if notes is None:
        return fork
    if source.spec.exposure.public and Scope.EXEC in caller.scopes:
        await core.previews.change(caller, fork.id, lambda it: replace(it, public=True))
    changes = Changes(notes={NOTES: notes}, retention_seconds=source.clocks.retention_seconds or None)
    return await core.sandboxes.update(caller, fork.id, changes)

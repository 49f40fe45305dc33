"""Snapshot and fork routes. In this API, a snapshot is a kind of template, named `name:tag`."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Annotated
from uuid import UUID

from fastapi import Query, Request, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.e2b import views
from sandlot.api.vendors.e2b.formats import (
    DEFAULT_TIMEOUT,
    NEXT_TOKEN_HEADER,
    NOTES_KEY,
    Cursor,
    Json,
    Lifetime,
    Limit,
    SandboxRefDep,
    parse_ref,
)
from sandlot.api.vendors.e2b.idempotency import idempotent_post
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.identity import Caller, Scope
from sandlot.model.requests import ForkOptions, SandboxUpdate
from sandlot.model.sandbox import Sandbox, Tier
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import ResourceMetadata

router = StrictRouter()

# The name is stored as a label, because a new snapshot must be complete before the old one with the same name
# is deleted.
_LABEL = "e2b.name"
_NAME = re.compile(r"(?:[\w.-]{1,64}/)?[\w.-]{1,128}(?::[\w.-]{1,64})?", re.ASCII)


def _with_default_tag(name: str) -> str:
    return name if ":" in name else f"{name}:default"


def _names(snapshot: Snapshot) -> list[str]:
    return [_with_default_tag(name) for name in (snapshot.labels.get(_LABEL), snapshot.name) if name]


def _has_name(snapshot: Snapshot, name: str) -> bool:
    return _with_default_tag(name) in (*_names(snapshot), _with_default_tag(snapshot.id))


async def find_by_name(core: Core, caller: Caller, name: str) -> list[Snapshot]:
    """Return matching snapshots, newest first. The write scope is enough, as it is for use by id."""
    validation.require_scope(caller, Scope.WRITE)
    return [it for it in await core.snapshots.find(Caller(caller.owner)) if _has_name(it, name)]


def _snapshot_view(snapshot: Snapshot) -> Json:
    names = _names(snapshot)
    return {"snapshotID": names[0] if names else _with_default_tag(snapshot.id), "names": names}


class _SnapshotBody(Message):
    name: str = ""
    memory: bool | None = None


@idempotent_post(router, "/sandboxes/{id}/snapshots")
async def take_snapshot(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _SnapshotBody
) -> Response:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if body.name and (not _NAME.fullmatch(body.name) or _with_default_tag(body.name) == "base:default"):
        raise Invalid("name must be like my-snapshot or my-snapshot:v2, and not base.", field="name")
    labels = {_LABEL: _with_default_tag(body.name)} if body.name else {}
    snapshot = await core.snapshots.take(
        caller, sandbox.id, ResourceMetadata(labels=labels), memory=body.memory
    )
    owner = Caller(sandbox.owner, caller.scopes)
    for earlier in await find_by_name(core, owner, body.name) if body.name else ():
        if earlier.id < snapshot.id and earlier.labels.get(_LABEL) == labels[_LABEL]:
            with suppress(NotFound):
                await core.snapshots.delete(owner, earlier.id)
    return json_response(_snapshot_view(snapshot), 201)


@router.get("/snapshots")
async def list_snapshots(
    core: CoreDep,
    caller: CallerDep,
    source: Annotated[str, Query(alias="sandboxID")] = "",
    name: str = "",
    limit: Limit = 100,
    cursor: Cursor = "",
) -> Response:
    ref = parse_ref(source)
    if isinstance(ref, UUID):  # snapshots remain after their sandbox is deleted
        found = [it for it in await core.snapshots.find(caller) if it.sandbox_id == ref]
    else:
        found = await core.snapshots.find(caller, ref or None)
    found = [it for it in found if (not name or _has_name(it, name)) and (not cursor or it.id < cursor)]
    response = json_response([_snapshot_view(snapshot) for snapshot in found[:limit]])
    if len(found) > limit:
        response.headers[NEXT_TOKEN_HEADER] = found[limit - 1].id
    return response


@router.delete("/templates/{name:path}", status_code=204)
async def delete_template(core: CoreDep, caller: CallerDep, name: str) -> None:
    if snapshots := await find_by_name(core, caller, name):
        await core.snapshots.delete(caller, snapshots[0].id)
    else:
        await core.templates.delete(caller, name)


class _ForkBody(Message):
    timeout: Lifetime = DEFAULT_TIMEOUT
    count: Integer = 1


@idempotent_post(router, "/sandboxes/{id}/fork")
async def fork_sandbox(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: _ForkBody
) -> Response:
    source = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if source.clocks.soft_deadline is not None or source.spec.tier is Tier.PERSISTENT:
        differences = ForkOptions(ttl_seconds=body.timeout)
    else:
        differences = ForkOptions(hard_ttl_seconds=body.timeout)
    forks = await core.forks.fork(caller, source.id, differences, body.count)
    forks = [await _inherit_settings(core, caller, fork, source) for fork in forks]
    return json_response([{"sandbox": views.connection_view(core, caller, request, it)} for it in forks], 201)


async def _inherit_settings(core: Core, caller: Caller, fork: Sandbox, source: Sandbox) -> Sandbox:
    """Copy the source's notes, retention and preview visibility, which the core's fork does not copy."""
    notes = source.spec.notes.get(NOTES_KEY)
    if notes is None:
        return fork
    if source.spec.exposure.public and Scope.EXEC in caller.scopes:
        await core.previews.change(caller, fork.id, lambda it: replace(it, public=True))
    changes = SandboxUpdate(
        notes={NOTES_KEY: notes}, retention_seconds=source.clocks.retention_seconds or None
    )
    return await core.sandboxes.update(caller, fork.id, changes)

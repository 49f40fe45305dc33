"""Snapshot routes. Legacy snapshots belong to a sandbox, by timestamp; /v1 snapshots are in the library."""

from datetime import UTC, datetime
from uuid import UUID

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.sandboxd.formats import (
    NAME,
    Json,
    SandboxRefDep,
    format_id,
    format_time,
    parse_id,
    parse_ref,
)
from sandlot.core.service import Core
from sandlot.core.storage.service import SNAPSHOT_ID_PREFIX
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.identity import Caller
from sandlot.model.sandbox import SandboxRef
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import ResourceMetadata

router = StrictRouter()

# Labels
_HISTORY_LABEL = NAME, "history"
_LIBRARY_LABEL = NAME, "library"


class RestoreBody(Schema):
    snapshot: str


class SnapshotBody(Schema):
    source_sandbox_id: str
    name: str


def snapshot_ref(text: str) -> str:
    return f"{SNAPSHOT_ID_PREFIX}-{id}" if (id := parse_id(text)) else text


async def purge(core: Core, caller: Caller, ref: SandboxRef) -> int:
    return await core.snapshots.purge_sandbox(caller, ref, _LIBRARY_LABEL)


def _format_timestamp(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d-%H%M%S}"


async def _history(core: Core, caller: Caller, ref: SandboxRef) -> dict[str, Snapshot]:
    """Return a sandbox's legacy snapshots by timestamp, newest first."""
    found = await core.snapshots.find(caller, ref)
    return {
        _format_timestamp(each.created_at): each for each in found if _HISTORY_LABEL in each.labels.items()
    }


@router.post("/sandbox/{id}/snapshots", status_code=202)
async def take(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Json:
    snapshot = await core.snapshots.take_in_series(caller, ref, _HISTORY_LABEL)
    return {"ts": _format_timestamp(snapshot.created_at), "size_bytes": snapshot.size_bytes}


@router.get("/sandbox/{id}/snapshots")
async def list_history(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[Json]:
    return [
        {"ts": stamp, "size_bytes": each.size_bytes, "compressed_size_bytes": each.size_bytes, "auto": False}
        for stamp, each in (await _history(core, caller, ref)).items()
    ]


@router.post("/sandbox/{id}/restore")
async def restore(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: RestoreBody) -> Json:
    await core.snapshots.check_restorable(caller, ref, at_rest=True)
    if not (snapshot := (await _history(core, caller, ref)).get(body.snapshot)):
        raise NotFound("the sandbox has no snapshot with this ts.", code="snapshot_not_found")
    await core.snapshots.restore(caller, ref, snapshot.id, at_rest=True)
    return {"size_bytes": snapshot.size_bytes, "restored_at": format_time(core.now())}


def _view(snapshot: Snapshot) -> Json:
    return {
        "id": format_id(UUID(snapshot.id.partition("-")[2])),
        "name": snapshot.name or snapshot.description,
        "status": "ready",
        "source_sandbox_id": format_id(snapshot.sandbox_id),
        "base_image": snapshot.spec.image_reference or snapshot.spec.template,
        "visibility": "private",
        "size_bytes": snapshot.size_bytes,
        "created_at": format_time(snapshot.created_at),
    }


@router.post("/v1/snapshots", status_code=201)
async def add_to_library(core: CoreDep, caller: CallerDep, body: SnapshotBody) -> Json:
    if not (body.source_sandbox_id and body.name):
        raise Invalid("source_sandbox_id and name must not be empty.")
    validation.check_text("name", body.name, 1024)
    metadata = ResourceMetadata(
        description=body.name, labels=dict([_LIBRARY_LABEL])
    )  # the name is free text and need not be unique
    return _view(
        await core.snapshots.take(caller, await parse_ref(body.source_sandbox_id), metadata, at_rest=True)
    )


@router.get("/v1/snapshots")
async def list_library(core: CoreDep, caller: CallerDep) -> Json:
    found = await core.snapshots.find(caller)
    return {"snapshots": [_view(each) for each in found if _HISTORY_LABEL not in each.labels.items()]}


@router.get("/v1/snapshots/{snapshot}")
async def get(core: CoreDep, caller: CallerDep, snapshot: str) -> Json:
    return _view(await core.snapshots.get(caller, snapshot_ref(snapshot)))


@router.delete("/v1/snapshots/{snapshot}", status_code=204)
async def delete(core: CoreDep, caller: CallerDep, snapshot: str) -> None:
    await core.snapshots.delete(caller, snapshot_ref(snapshot))

"""Snapshots and forks of a sandbox's root file system."""

from typing import Annotated

from fastapi import Header, Request

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.vendors.sandbox0 import captured_templates, network, views
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_id,
    format_time,
    make_router,
    success_reply,
)
from sandlot.model import validation
from sandlot.model.errors import Conflict
from sandlot.model.identity import Scope
from sandlot.model.requests import ForkOptions
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import ResourceMetadata

router = make_router("")

_NAME_LABEL = "sandbox0.name"  # a label, because Sandbox0 names are free text and need not be unique
_FORK_NOTE = "sandbox0.fork"  # the original fork request, for comparison with a retry


class SnapshotBody(Schema):
    name: str = ""
    description: str = ""
    expires_at: str = ""


class RestoreBody(Schema):
    snapshot_id: str


class ForkConfig(Schema):
    ttl: Number | None = None
    hard_ttl: Number | None = None


class ForkBody(Schema):
    memory: bool = False
    config: ForkConfig = ForkConfig()


def _view(snapshot: Snapshot) -> Json:
    return {
        "id": snapshot.id,
        "sandbox_id": format_id(snapshot.sandbox_id),
        "name": snapshot.labels.get(_NAME_LABEL, snapshot.name),
        "description": snapshot.description,
        "created_at": format_time(snapshot.created_at),
    }


@router.post("/sandboxes/{id}/snapshots")
async def take_snapshot(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: SnapshotBody) -> Reply:
    if body.expires_at and not body.expires_at.startswith("0001-01-01"):  # Go's zero time means unset
        raise unsupported_error(
            "expiry for snapshots", "expires_at", "Delete the snapshot when you no longer need it."
        )
    validation.check_text("name", body.name, 256)
    metadata = ResourceMetadata(
        description=body.description, labels={_NAME_LABEL: body.name} if body.name else {}
    )
    return success_reply(_view(await core.snapshots.take(caller, ref, metadata)), 201)


@router.get("/sandboxes/{id}/snapshots")
async def list_snapshots(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    found = await core.snapshots.find(caller, ref)
    shown = [_view(it) for it in found if not captured_templates.template_name(it)]
    return success_reply({"snapshots": shown, "count": len(shown)})


@router.get("/sandbox-rootfs-snapshots/{snapshot}")
async def get_snapshot(core: CoreDep, caller: CallerDep, snapshot: str) -> Reply:
    return success_reply(_view(await core.snapshots.get(caller, snapshot)))


@router.delete("/sandbox-rootfs-snapshots/{snapshot}")
async def delete_snapshot(core: CoreDep, caller: CallerDep, snapshot: str) -> Reply:
    await core.snapshots.delete(caller, snapshot)
    return success_reply({"deleted": True})


@router.post("/sandboxes/{id}/rootfs/restore")
async def restore(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: RestoreBody) -> Reply:
    sandbox = await core.snapshots.restore(caller, ref, body.snapshot_id)
    status = views.status(core, sandbox)
    return success_reply(
        {"sandbox_id": format_id(sandbox.id), "snapshot_id": body.snapshot_id, "status": status}
    )


@router.post("/sandboxes/{id}/fork")
async def fork(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    request: Request,
    body: ForkBody,
    idempotency_key: Annotated[str | None, Header()] = None,
) -> Reply:
    source = await core.sandboxes.get(caller, ref, Scope.WRITE)
    notes = {
        name: it
        for name, it in source.spec.notes.items()
        if name in (network.POLICY_NOTE, views.TEMPLATE_NOTE)
    }
    differences = ForkOptions(
        ttl_seconds=body.config.ttl,
        hard_ttl_seconds=body.config.hard_ttl,
        memory=body.memory,
        paused=True,
        notes=notes | {_FORK_NOTE: body.model_dump_json()},
    )
    [child] = await core.forks.fork(caller, source.id, differences, idempotency_key=idempotency_key or None)
    if child.spec.notes.get(_FORK_NOTE) != body.model_dump_json():
        message = "this Idempotency-Key was used for a fork with other parameters. Use a new key."
        raise Conflict(message, code="idempotency_conflict")
    return success_reply(
        {"source_sandbox_id": format_id(source.id), "sandbox": views.detail(core, request, child)}, 201
    )

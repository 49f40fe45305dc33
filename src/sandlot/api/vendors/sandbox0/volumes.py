"""Volumes, their snapshots and their mounts."""

import hashlib
from contextlib import AsyncExitStack
from typing import Literal

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_time,
    make_router,
    owner_fields,
    success_reply,
)
from sandlot.core.service import Core
from sandlot.model.errors import NotFound
from sandlot.model.identity import Scope
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.stored import ResourceMetadata
from sandlot.model.volumes import Mount, Volume, VolumeSnapshot

router = make_router("")

_VOLUME = "/sandboxvolumes/{volume}"
_MOUNTS = "/sandboxes/{id}/sandboxvolumes"
_LABEL = "sandbox0."  # the prefix of labels that hold fields specific to this API


class CacheConfig(Schema):
    """The vendor's remote storage cache settings. Volumes here are local disks, with no such cache."""

    cache_size: str | None = None
    prefetch: Integer | None = None
    buffer_size: str | None = None
    writeback: bool | None = None


class VolumeBody(CacheConfig):
    access_mode: Literal["RWO", "ROX", "RWX"] | None = None

    def to_metadata(self, inherited: dict[str, str]) -> ResourceMetadata:
        given = {_LABEL + name: str(value) for name, value in self.model_dump(exclude_none=True).items()}
        return ResourceMetadata(labels=inherited | given)


class SnapshotBody(Schema):
    name: str
    description: str = ""


class MountBody(Schema):
    sandboxvolume_id: str
    mount_point: str
    sandbox_id: str = ""  # also given in the path
    volume_config: CacheConfig | None = None


class UnmountBody(Schema):
    sandboxvolume_id: str
    mount_session_id: str


def _get_label(volume: Volume, name: str, default: str) -> str:
    return volume.labels.get(_LABEL + name, default)


def _volume_view(volume: Volume) -> Json:
    prefetch, mode = _get_label(volume, "prefetch", "0"), _get_label(volume, "access_mode", "RWO")
    return {
        "id": volume.id,
        **owner_fields(volume.owner),
        "source_volume_id": volume.source or None,
        "cache_size": _get_label(volume, "cache_size", "1G"),
        "buffer_size": _get_label(volume, "buffer_size", "32M"),
        "prefetch": int(prefetch) if prefetch.isdecimal() else 0,
        "writeback": _get_label(volume, "writeback", "") == "True",
        "access_mode": mode if mode in ("ROX", "RWX") else "RWO",
        "created_at": format_time(volume.created_at),
        "updated_at": format_time(volume.created_at),
    }


def _snapshot_view(snapshot: VolumeSnapshot) -> Json:
    return {
        "id": snapshot.id,
        "volume_id": snapshot.volume,
        "name": snapshot.labels.get(_LABEL + "name", snapshot.name),
        "description": snapshot.description,
        "size_bytes": snapshot.size_bytes,
        "created_at": format_time(snapshot.created_at),
    }


def _mount_session_id(mount: Mount) -> str:
    return hashlib.sha256(f"{mount.volume}{mount.path}".encode()).hexdigest()[:24]


async def _find_mounts(core: Core, volume: Volume) -> list[tuple[Sandbox, Mount]]:
    users = await core.volumes.sandboxes_using(volume)
    return [(it, mount) for it in users for mount in it.spec.mounts if mount.volume == volume.id]


def _mount_view(mount: Mount) -> Json:
    return {
        "sandboxvolume_id": mount.volume,
        "mount_point": mount.path,
        "mounted_at": format_time(mount.mounted_at),
        "mount_session_id": _mount_session_id(mount),
    }


@router.post("/sandboxvolumes")
async def create_volume(core: CoreDep, caller: CallerDep, body: VolumeBody) -> Reply:
    return success_reply(_volume_view(await core.volumes.create(caller, body.to_metadata({}))), 201)


@router.get("/sandboxvolumes")
async def list_volumes(core: CoreDep, caller: CallerDep) -> Reply:
    return success_reply([_volume_view(each) for each in await core.volumes.find(caller)])


@router.get(_VOLUME)
async def get_volume(core: CoreDep, caller: CallerDep, volume: str) -> Reply:
    return success_reply(_volume_view(await core.volumes.get(caller, volume)))


@router.delete(_VOLUME)
async def delete_volume(core: CoreDep, caller: CallerDep, volume: str, force: bool = False) -> Reply:
    if force:
        for sandbox, mount in await _find_mounts(core, await core.volumes.get(caller, volume)):
            await core.volumes.unmount(caller, sandbox.id, mount.path)
    await core.volumes.delete(caller, volume)
    return success_reply({"deleted": True})


@router.post(f"{_VOLUME}/fork")
async def fork_volume(core: CoreDep, caller: CallerDep, volume: str, body: VolumeBody) -> Reply:
    source = await core.volumes.get(caller, volume)
    return success_reply(
        _volume_view(await core.volumes.fork(caller, source.id, body.to_metadata(source.labels))), 201
    )


@router.post(f"{_VOLUME}/snapshots")
async def take_snapshot(core: CoreDep, caller: CallerDep, volume: str, body: SnapshotBody) -> Reply:
    metadata = ResourceMetadata("", body.description, {_LABEL + "name": body.name})  # the name is free text
    return success_reply(_snapshot_view(await core.volumes.take_snapshot(caller, volume, metadata)), 201)


@router.get(f"{_VOLUME}/snapshots")
async def list_snapshots(core: CoreDep, caller: CallerDep, volume: str) -> Reply:
    return success_reply([_snapshot_view(each) for each in await core.volumes.list_snapshots(caller, volume)])


@router.get(_VOLUME + "/snapshots/{snapshot}")
async def get_snapshot(core: CoreDep, caller: CallerDep, volume: str, snapshot: str) -> Reply:
    return success_reply(_snapshot_view(await core.volumes.get_snapshot(caller, volume, snapshot)))


@router.delete(_VOLUME + "/snapshots/{snapshot}")
async def delete_snapshot(core: CoreDep, caller: CallerDep, volume: str, snapshot: str) -> Reply:
    await core.volumes.delete_snapshot(caller, volume, snapshot)
    return success_reply({"deleted": True})


@router.post(_VOLUME + "/snapshots/{snapshot}/restore")
async def restore_snapshot(core: CoreDep, caller: CallerDep, volume: str, snapshot: str) -> Reply:
    """Restore a volume. The vendor allows this while it is in use, so sandboxes briefly unmount it."""
    found = await core.volumes.get(caller, volume)
    await core.volumes.get_snapshot(caller, found.id, snapshot)
    async with AsyncExitStack() as remounts:
        for sandbox, mount in await _find_mounts(core, found):
            if sandbox.state is State.RUNNING:
                await core.volumes.unmount(caller, sandbox.id, mount.path)
                remounts.push_async_callback(core.volumes.mount, caller, sandbox.id, mount)
        await core.volumes.restore(caller, found.id, snapshot)
    return success_reply({"status": "restored"})


@router.post(f"{_MOUNTS}/mount")
async def mount_volume(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: MountBody) -> Reply:
    async with core.sandboxes.keep_running(caller, ref, Scope.WRITE) as sandbox:
        volume = await core.volumes.get(caller, body.sandboxvolume_id)
        request = Mount(body.mount_point, volume.id, read_only=_get_label(volume, "access_mode", "") == "ROX")
        return success_reply(_mount_view(await core.volumes.mount(caller, sandbox.id, request)))


@router.post(f"{_MOUNTS}/unmount")
async def unmount_volume(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: UnmountBody) -> Reply:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    for mount in sandbox.spec.mounts:
        if (mount.volume, _mount_session_id(mount)) == (body.sandboxvolume_id, body.mount_session_id):
            await core.volumes.unmount(caller, sandbox.id, mount.path)
            return success_reply({"unmounted": True})
    raise NotFound("the sandbox has no mount with this volume and session.", code="mount_not_found")


@router.get(f"{_MOUNTS}/status")
async def list_mounts(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    mounts, now = (await core.sandboxes.get(caller, ref)).spec.mounts, core.now()
    shown = [
        _mount_view(it) | {"mounted_duration_sec": int(now - it.mounted_at)} for it in mounts if it.volume
    ]
    return success_reply({"mounts": shown})

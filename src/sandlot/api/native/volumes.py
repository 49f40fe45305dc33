"""Volumes, their snapshots and files, and a sandbox's mounts."""

import math
import posixpath
from typing import Self

from fastapi import Request
from pydantic import BaseModel, Field

from sandlot.api.common.bodies import raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.common.streams import StreamedResponse, attachment_header
from sandlot.api.native.files import FileView
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.api.native.fractional_numbers import Amount
from sandlot.api.native.storage_schemas import NamingBody, StoredView, common_fields, to_naming
from sandlot.model.volumes import Mount, Volume, VolumeSnapshot

router = make_router("volumes")


class MountBody(Schema):
    path: str = Field("", description="The mount point in the sandbox. Required.")
    volume: str = Field("", description="The volume's id or name.")
    host_path: str = Field("", description="An allowed host directory, instead of `volume`.")
    read_only: bool = False

    def request(self) -> Mount:
        return Mount(self.path, self.volume, self.host_path, self.read_only)


class MountFields(Schema):
    """The volume fields of a create request."""

    mounts: list[MountBody] = []

    def mount_requests(self) -> tuple[Mount, ...]:
        return tuple(mount.request() for mount in self.mounts)


class MountView(BaseModel):
    path: str
    volume: str | None
    host_path: str | None
    read_only: bool

    @classmethod
    def from_record(cls, mount: Mount) -> Self:
        source = {"volume": mount.volume or None, "host_path": mount.host_path or None}
        return cls(path=mount.path, read_only=mount.read_only, **source)


class VolumeBody(NamingBody):
    size_gb: Number | None = None


class VolumeView(StoredView):
    size_gb: Amount
    source: str | None = Field(description="The volume that this was forked from.")

    @classmethod
    def from_record(cls, volume: Volume) -> Self:
        return cls(**common_fields(volume), size_gb=volume.size_bytes / 2**30, source=volume.source or None)


class VolumeSnapshotView(StoredView):
    volume: str
    size_bytes: int

    @classmethod
    def from_record(cls, snapshot: VolumeSnapshot) -> Self:
        return cls(**common_fields(snapshot), volume=snapshot.volume, size_bytes=snapshot.size_bytes)


@router.post("/sandboxes/{id}/mounts", status_code=201)
async def mount(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: MountBody | None = None
) -> MountView:
    """Mount a volume or host directory: now if the sandbox is running, and at every start."""
    return MountView.from_record(await core.volumes.mount(caller, ref, (body or MountBody()).request()))


@router.delete("/sandboxes/{id}/mounts", status_code=204)
async def unmount(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str = "") -> None:
    """Remove the mount at `path`."""
    await core.volumes.unmount(caller, ref, path)


@router.post("/volumes", status_code=201)
async def create_volume(core: CoreDep, caller: CallerDep, body: VolumeBody | None = None) -> VolumeView:
    """Create a volume."""
    size_mb = math.ceil(body.size_gb * 1024) if body and body.size_gb is not None else None
    return VolumeView.from_record(await core.volumes.create(caller, to_naming(body), size_mb))


@router.get("/volumes")
async def list_volumes(core: CoreDep, caller: CallerDep) -> list[VolumeView]:
    """List volumes, newest first."""
    return [VolumeView.from_record(each) for each in await core.volumes.find(caller)]


@router.get("/volumes/{volume}")
async def get_volume(core: CoreDep, caller: CallerDep, volume: str) -> VolumeView:
    """Get a volume by id or name."""
    return VolumeView.from_record(await core.volumes.get(caller, volume))


@router.delete("/volumes/{volume}", status_code=204)
async def delete_volume(core: CoreDep, caller: CallerDep, volume: str) -> None:
    """Delete a volume and its snapshots. Fails while it is in any sandbox's mounts."""
    await core.volumes.delete(caller, volume)


@router.post("/volumes/{volume}/fork", status_code=201)
async def fork_volume(
    core: CoreDep, caller: CallerDep, volume: str, body: NamingBody | None = None
) -> VolumeView:
    """Create a copy of a volume."""
    return VolumeView.from_record(await core.volumes.fork(caller, volume, to_naming(body)))


@router.post("/volumes/{volume}/snapshots", status_code=201)
async def take_volume_snapshot(
    core: CoreDep, caller: CallerDep, volume: str, body: NamingBody | None = None
) -> VolumeSnapshotView:
    """Take a snapshot of a volume."""
    return VolumeSnapshotView.from_record(await core.volumes.take_snapshot(caller, volume, to_naming(body)))


@router.get("/volumes/{volume}/snapshots")
async def list_volume_snapshots(core: CoreDep, caller: CallerDep, volume: str) -> list[VolumeSnapshotView]:
    """List a volume's snapshots."""
    return [
        VolumeSnapshotView.from_record(each) for each in await core.volumes.list_snapshots(caller, volume)
    ]


@router.get("/volumes/{volume}/snapshots/{snapshot}")
async def get_volume_snapshot(
    core: CoreDep, caller: CallerDep, volume: str, snapshot: str
) -> VolumeSnapshotView:
    """Get a volume snapshot."""
    return VolumeSnapshotView.from_record(await core.volumes.get_snapshot(caller, volume, snapshot))


@router.delete("/volumes/{volume}/snapshots/{snapshot}", status_code=204)
async def delete_volume_snapshot(core: CoreDep, caller: CallerDep, volume: str, snapshot: str) -> None:
    """Delete a volume snapshot."""
    await core.volumes.delete_snapshot(caller, volume, snapshot)


@router.post("/volumes/{volume}/snapshots/{snapshot}/restore")
async def restore_volume(core: CoreDep, caller: CallerDep, volume: str, snapshot: str) -> VolumeView:
    """Restore a volume from a snapshot. Fails while a running or paused sandbox has it mounted."""
    return VolumeView.from_record(await core.volumes.restore(caller, volume, snapshot))


@router.get("/volumes/{volume}/files/content", response_class=StreamedResponse, status_code=200)
async def read_volume_file(core: CoreDep, caller: CallerDep, volume: str, path: str) -> StreamedResponse:
    """Download a file from a volume."""
    content = core.volumes.files.read(caller, volume, path)
    return StreamedResponse(content, "application/octet-stream", attachment_header(posixpath.basename(path)))


@router.put("/volumes/{volume}/files/content", openapi_extra=raw_body())
async def write_volume_file(
    core: CoreDep, caller: CallerDep, request: Request, volume: str, path: str, user: str = ""
) -> FileView:
    """Upload a file to a volume, creating its parent directories.

    A failed write leaves the old file unchanged.
    """
    return FileView.from_record(await core.volumes.files.write(caller, volume, path, request.stream(), user))


@router.get("/volumes/{volume}/files")
async def list_volume_files(core: CoreDep, caller: CallerDep, volume: str, path: str = "/") -> list[FileView]:
    """List a directory in a volume."""
    return [
        FileView.from_record(entry) for entry in await core.volumes.files.list_entries(caller, volume, path)
    ]


@router.delete("/volumes/{volume}/files", status_code=204)
async def remove_volume_file(
    core: CoreDep, caller: CallerDep, volume: str, path: str, recursive: bool = False
) -> None:
    """Delete a file or directory in a volume."""
    await core.volumes.files.remove(caller, volume, path, recursive)

"""Volumes, their snapshots and files, and a sandbox's mounts."""

from typing import Required, TypedDict, Unpack

from sandlot.sdk import content
from sandlot.sdk.arguments import RemotePath
from sandlot.sdk.files import FileInfo
from sandlot.sdk.shapes import Shape
from sandlot.sdk.snapshots import Naming, Stored
from sandlot.sdk.twins import M, Part, Stream, twin
from sandlot.sdk.wire import segment


class MountOptions(TypedDict, total=False):
    path: Required[RemotePath]
    volume: str
    host_path: RemotePath  # in place of `volume`: a directory that the operator allows
    read_only: bool


class Mount(Shape):
    path: str
    volume: str | None
    host_path: str | None
    read_only: bool


class Volume(Stored):
    size_gb: float
    source: str | None  # the volume that it is a fork of


class VolumeSnapshot(Stored):
    volume: str
    size_bytes: int


class VolumeSnapshots(Part[M]):
    @twin
    async def create(self, name: str | None = None, **naming: Unpack[Naming]) -> VolumeSnapshot:
        body = {"name": name, **naming}
        return await self._wire.call(VolumeSnapshot, "POST", self._path, json=body, silence=None)

    @twin
    async def get(self, snapshot: str) -> VolumeSnapshot:
        return await self._wire.call(VolumeSnapshot, "GET", f"{self._path}/{segment(snapshot)}")

    @twin
    async def restore(self, snapshot: str) -> Volume:
        """Refused while a running or paused sandbox has the volume."""
        return await self._wire.call(
            Volume, "POST", f"{self._path}/{segment(snapshot)}/restore", silence=None
        )

    @twin
    async def delete(self, snapshot: str) -> None:
        await self._wire.fetch("DELETE", f"{self._path}/{segment(snapshot)}")

    @twin
    async def list(self) -> list[VolumeSnapshot]:
        return await self._wire.call(list[VolumeSnapshot], "GET", self._path)


class VolumeFiles(Part[M]):
    """Paths start at the volume's top. Each call boots a small machine, so mount it for bulk work."""

    @twin
    async def read(self, path: RemotePath) -> bytes:
        return (await self._wire.fetch("GET", f"{self._path}/content", params={"path": path}))[0]

    def stream(self, path: RemotePath) -> Stream[M, bytes]:
        return Stream(self._wire, self._wire.pieces("GET", f"{self._path}/content", params={"path": path}))

    @twin
    async def write(self, path: RemotePath, data: content.Content, *, user: str | None = None) -> FileInfo:
        params, body = {"path": path, "user": user}, content.body(data)
        return await self._wire.call(FileInfo, "PUT", f"{self._path}/content", params=params, content=body)

    @twin
    async def remove(self, path: RemotePath, *, recursive: bool = False) -> None:
        await self._wire.fetch("DELETE", self._path, params={"path": path, "recursive": recursive})

    @twin
    async def list(self, path: RemotePath = "/") -> list[FileInfo]:
        return await self._wire.call(list[FileInfo], "GET", self._path, params={"path": path})


class Volumes(Part[M]):
    """A volume goes by its name or its id."""

    @twin
    async def create(
        self, name: str | None = None, *, size_gb: float | None = None, **naming: Unpack[Naming]
    ) -> Volume:
        body = {"name": name, "size_gb": size_gb, **naming}
        return await self._wire.call(Volume, "POST", self._path, json=body)

    @twin
    async def get(self, volume: str) -> Volume:
        return await self._wire.call(Volume, "GET", self._one(volume))

    @twin
    async def fork(self, volume: str, name: str | None = None, **naming: Unpack[Naming]) -> Volume:
        body = {"name": name, **naming}
        return await self._wire.call(Volume, "POST", f"{self._one(volume)}/fork", json=body, silence=None)

    @twin
    async def delete(self, volume: str) -> None:
        """With its snapshots. Refused while a sandbox names it."""
        await self._wire.fetch("DELETE", self._one(volume))

    def snapshots(self, volume: str) -> VolumeSnapshots[M]:
        return VolumeSnapshots(self._wire, f"{self._one(volume)}/snapshots")

    def files(self, volume: str) -> VolumeFiles[M]:
        return VolumeFiles(self._wire, f"{self._one(volume)}/files")

    def _one(self, volume: str) -> str:
        return f"{self._path}/{segment(volume)}"

    @twin
    async def list(self) -> list[Volume]:
        """Newest first."""
        return await self._wire.call(list[Volume], "GET", self._path)

"""Volumes, their snapshots and files, and a sandbox's mounts."""

from typing import Required, TypedDict, Unpack

from sandlot.sdk import content
from sandlot.sdk.arguments import RemotePath
from sandlot.sdk.files import FileInfo
from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.snapshots import Naming, Stored
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class MountOptions(TypedDict, total=False):
    path: Required[RemotePath]
    volume: str
    host_path: RemotePath  # in place of `volume`: a directory that the operator allows
    read_only: bool


class Mount(Schema):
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


class VolumeSnapshots(Resource[M]):
    @sync_or_async
    async def create(self, name: str | None = None, **naming: Unpack[Naming]) -> VolumeSnapshot:
        body = {"name": name, **naming}
        return await self._http.call(VolumeSnapshot, "POST", self._path, json=body, min_read_timeout=None)

    @sync_or_async
    async def get(self, snapshot: str) -> VolumeSnapshot:
        return await self._http.call(VolumeSnapshot, "GET", f"{self._path}/{path_segment(snapshot)}")

    @sync_or_async
    async def restore(self, snapshot: str) -> Volume:
        """Refused while a running or paused sandbox has the volume."""
        return await self._http.call(
            Volume, "POST", f"{self._path}/{path_segment(snapshot)}/restore", min_read_timeout=None
        )

    @sync_or_async
    async def delete(self, snapshot: str) -> None:
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(snapshot)}")

    @sync_or_async
    async def list(self) -> list[VolumeSnapshot]:
        return await self._http.call(list[VolumeSnapshot], "GET", self._path)


class VolumeFiles(Resource[M]):
    """Paths start at the volume's top. Each call boots a small machine, so mount it for bulk work."""

    @sync_or_async
    async def read(self, path: RemotePath) -> bytes:
        return (await self._http.fetch("GET", f"{self._path}/content", params={"path": path}))[0]

    def stream(self, path: RemotePath) -> Stream[M, bytes]:
        return Stream(
            self._http, self._http.stream_body("GET", f"{self._path}/content", params={"path": path})
        )

    @sync_or_async
    async def write(self, path: RemotePath, data: content.Content, *, user: str | None = None) -> FileInfo:
        params, body = {"path": path, "user": user}, content.to_body(data)
        return await self._http.call(FileInfo, "PUT", f"{self._path}/content", params=params, content=body)

    @sync_or_async
    async def remove(self, path: RemotePath, *, recursive: bool = False) -> None:
        await self._http.fetch("DELETE", self._path, params={"path": path, "recursive": recursive})

    @sync_or_async
    async def list(self, path: RemotePath = "/") -> list[FileInfo]:
        return await self._http.call(list[FileInfo], "GET", self._path, params={"path": path})


class Volumes(Resource[M]):
    """A volume goes by its name or its id."""

    @sync_or_async
    async def create(
        self, name: str | None = None, *, size_gb: float | None = None, **naming: Unpack[Naming]
    ) -> Volume:
        body = {"name": name, "size_gb": size_gb, **naming}
        return await self._http.call(Volume, "POST", self._path, json=body)

    @sync_or_async
    async def get(self, volume: str) -> Volume:
        return await self._http.call(Volume, "GET", self._item_path(volume))

    @sync_or_async
    async def fork(self, volume: str, name: str | None = None, **naming: Unpack[Naming]) -> Volume:
        body = {"name": name, **naming}
        return await self._http.call(
            Volume, "POST", f"{self._item_path(volume)}/fork", json=body, min_read_timeout=None
        )

    @sync_or_async
    async def delete(self, volume: str) -> None:
        """With its snapshots. Refused while a sandbox names it."""
        await self._http.fetch("DELETE", self._item_path(volume))

    def snapshots(self, volume: str) -> VolumeSnapshots[M]:
        return VolumeSnapshots(self._http, f"{self._item_path(volume)}/snapshots")

    def files(self, volume: str) -> VolumeFiles[M]:
        return VolumeFiles(self._http, f"{self._item_path(volume)}/files")

    def _item_path(self, volume: str) -> str:
        return f"{self._path}/{path_segment(volume)}"

    @sync_or_async
    async def list(self) -> list[Volume]:
        """Newest first."""
        return await self._http.call(list[Volume], "GET", self._path)

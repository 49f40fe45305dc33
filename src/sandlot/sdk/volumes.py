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
    """A volume or host directory to mount.

    Attributes:
        path: An absolute path in the sandbox. It is created if missing.
        volume: The volume's name or id.
        host_path: A host directory that the operator allows, instead of `volume`.
        read_only: Mount it read-only.
    """

    path: Required[RemotePath]
    volume: str
    host_path: RemotePath
    read_only: bool


class Mount(Schema):
    """A mount in a sandbox.

    Attributes:
        path: The path in the sandbox.
        volume: The mounted volume, or None.
        host_path: The mounted host directory, or None.
        read_only: Whether it is read-only.
    """

    path: str
    volume: str | None
    host_path: str | None
    read_only: bool


class Volume(Stored):
    """A file system that outlives sandboxes.

    Attributes:
        size_gb: Its capacity, in GiB.
        source: The volume that it was forked from, or None.
    """

    size_gb: float
    source: str | None


class VolumeSnapshot(Stored):
    """A point-in-time copy of a volume.

    Attributes:
        volume: The volume that it was taken from.
        size_bytes: The storage that it uses.
    """

    volume: str
    size_bytes: int


class VolumeSnapshots(Resource[M]):
    """The snapshots of one volume."""

    @sync_or_async
    async def create(self, name: str | None = None, **naming: Unpack[Naming]) -> VolumeSnapshot:
        """Take a snapshot. The volume may be mounted.

        Args:
            name: A name to use in place of its id.
        """
        body = {"name": name, **naming}
        return await self._http.call(VolumeSnapshot, "POST", self._path, json=body, min_read_timeout=None)

    @sync_or_async
    async def get(self, snapshot: str) -> VolumeSnapshot:
        """Get a snapshot.

        Args:
            snapshot: The snapshot's name or id.
        """
        return await self._http.call(VolumeSnapshot, "GET", f"{self._path}/{path_segment(snapshot)}")

    @sync_or_async
    async def restore(self, snapshot: str) -> Volume:
        """Replace the volume's files with a snapshot.

        Args:
            snapshot: The snapshot's name or id.

        Raises:
            Conflict: A running or paused sandbox uses the volume.
        """
        return await self._http.call(
            Volume, "POST", f"{self._path}/{path_segment(snapshot)}/restore", min_read_timeout=None
        )

    @sync_or_async
    async def delete(self, snapshot: str) -> None:
        """Delete a snapshot.

        Args:
            snapshot: The snapshot's name or id.
        """
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(snapshot)}")

    @sync_or_async
    async def list(self) -> list[VolumeSnapshot]:
        """List the volume's snapshots."""
        return await self._http.call(list[VolumeSnapshot], "GET", self._path)


class VolumeFiles(Resource[M]):
    """The files of one volume. Each call starts a small machine, so mount the volume for bulk work."""

    @sync_or_async
    async def read(self, path: RemotePath) -> bytes:
        """Read a whole file as bytes.

        Args:
            path: The path from the volume's root.
        """
        return (await self._http.fetch("GET", f"{self._path}/content", params={"path": path}))[0]

    def stream(self, path: RemotePath) -> Stream[M, bytes]:
        """Stream a file's content in chunks.

        Args:
            path: The path from the volume's root.
        """
        return Stream(
            self._http, self._http.stream_body("GET", f"{self._path}/content", params={"path": path})
        )

    @sync_or_async
    async def write(self, path: RemotePath, data: content.Content, *, user: str | None = None) -> FileInfo:
        """Write a file, creating its parent directories.

        Args:
            path: The path from the volume's root.
            data: Text, bytes, a binary file, or an iterable of bytes.
            user: The user to write as. Default: the user of the `base` template.
        """
        params, body = {"path": path, "user": user}, content.to_body(data)
        return await self._http.call(FileInfo, "PUT", f"{self._path}/content", params=params, content=body)

    @sync_or_async
    async def remove(self, path: RemotePath, *, recursive: bool = False) -> None:
        """Remove a file or directory.

        Args:
            path: The path from the volume's root.
            recursive: Also remove a directory's contents.
        """
        await self._http.fetch("DELETE", self._path, params={"path": path, "recursive": recursive})

    @sync_or_async
    async def list(self, path: RemotePath = "/") -> list[FileInfo]:
        """List a directory.

        Args:
            path: The path from the volume's root.
        """
        return await self._http.call(list[FileInfo], "GET", self._path, params={"path": path})


class Volumes(Resource[M]):
    """Your volumes."""

    @sync_or_async
    async def create(
        self, name: str | None = None, *, size_gb: float | None = None, **naming: Unpack[Naming]
    ) -> Volume:
        """Create an empty volume.

        Args:
            name: A name to use in place of its id.
            size_gb: Its capacity in GiB, at least 16 MiB. Default: the server's `default_volume_gb`, normally
                1.
        """
        body = {"name": name, "size_gb": size_gb, **naming}
        return await self._http.call(Volume, "POST", self._path, json=body)

    @sync_or_async
    async def get(self, volume: str) -> Volume:
        """Get a volume.

        Args:
            volume: The volume's name or id.
        """
        return await self._http.call(Volume, "GET", self._item_path(volume))

    @sync_or_async
    async def fork(self, volume: str, name: str | None = None, **naming: Unpack[Naming]) -> Volume:
        """Create a new volume with a point-in-time copy of another.

        Args:
            volume: The volume's name or id.
            name: The new volume's name.
        """
        body = {"name": name, **naming}
        return await self._http.call(
            Volume, "POST", f"{self._item_path(volume)}/fork", json=body, min_read_timeout=None
        )

    @sync_or_async
    async def delete(self, volume: str) -> None:
        """Delete a volume and its snapshots.

        Args:
            volume: The volume's name or id.

        Raises:
            Conflict: A sandbox mounts the volume, even a stopped one.
        """
        await self._http.fetch("DELETE", self._item_path(volume))

    def snapshots(self, volume: str) -> VolumeSnapshots[M]:
        """Access a volume's snapshots.

        Args:
            volume: The volume's name or id.
        """
        return VolumeSnapshots(self._http, f"{self._item_path(volume)}/snapshots")

    def files(self, volume: str) -> VolumeFiles[M]:
        """Access a volume's files without a sandbox.

        Args:
            volume: The volume's name or id.
        """
        return VolumeFiles(self._http, f"{self._item_path(volume)}/files")

    def _item_path(self, volume: str) -> str:
        return f"{self._path}/{path_segment(volume)}"

    @sync_or_async
    async def list(self) -> list[Volume]:
        """List your volumes, newest first."""
        return await self._http.call(list[Volume], "GET", self._path)

"""Sandbox snapshots, and fork options."""

from datetime import datetime
from typing import TypedDict

from sandlot.sdk.arguments import Duration, Environment
from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class Naming(TypedDict, total=False):
    """Metadata for a snapshot or volume.

    Attributes:
        description: A free-text description.
        labels: Your own metadata, as names and values.
    """

    description: str | None
    labels: dict[str, str] | None


class ForkOptions(TypedDict, total=False):
    """Options for a fork.

    Attributes:
        env: Environment variables, added to the source's.
        labels: Labels, added to the source's.
        ttl_seconds: Pause after this many seconds. Default: the source's TTL, counted from now.
        hard_ttl_seconds: Delete after this many seconds. Default: the source's hard TTL, counted from now.
        memory: Also copy the running processes. Default: True where the runtime supports it (gVisor).
    """

    env: Environment | None
    labels: dict[str, str] | None
    ttl_seconds: Duration | None
    hard_ttl_seconds: Duration | None
    memory: bool | None


class Stored(Schema):
    """The fields that snapshots and volumes share.

    Attributes:
        id: Its id.
        name: Its name, or empty.
        description: A free-text description.
        labels: Your own metadata, as names and values.
        created_at: When it was created.
    """

    id: str
    name: str
    description: str
    labels: dict[str, str]
    created_at: datetime


class Snapshot(Stored):
    """A point-in-time copy of a sandbox's disk.

    Attributes:
        sandbox_id: The sandbox that it was taken from.
        size_bytes: The storage that it uses.
        disk_gb: The disk size, in GiB.
        template: That sandbox's template.
        image: That sandbox's image.
        image_digest: The image's digest.
        memory_copied: Whether it includes the running processes.
    """

    sandbox_id: str
    size_bytes: int
    disk_gb: float
    template: str
    image: str
    image_digest: str
    memory_copied: bool


class Snapshots(Resource[M]):
    """Your sandbox snapshots. To take one, call `Sandbox.snapshot`."""

    @sync_or_async
    async def get(self, snapshot: str) -> Snapshot:
        """Get a snapshot.

        Args:
            snapshot: The snapshot's name or id.
        """
        return await self._http.call(Snapshot, "GET", f"{self._path}/snapshots/{path_segment(snapshot)}")

    @sync_or_async
    async def delete(self, snapshot: str) -> None:
        """Delete a snapshot. Sandboxes created from it are not affected.

        Args:
            snapshot: The snapshot's name or id.
        """
        await self._http.fetch("DELETE", f"{self._path}/snapshots/{path_segment(snapshot)}")

    @sync_or_async
    async def list(self, *, sandbox: str | None = None) -> list[Snapshot]:
        """List your snapshots, newest first.

        Args:
            sandbox: Only those of this sandbox, by name or id.
        """
        within = "" if sandbox is None else f"/sandboxes/{path_segment(sandbox)}"
        return await self._http.call(list[Snapshot], "GET", f"{self._path}{within}/snapshots")

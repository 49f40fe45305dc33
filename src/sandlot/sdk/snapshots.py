"""Snapshots of sandboxes, and what a fork may change."""

from datetime import datetime
from typing import TypedDict

from sandlot.sdk.arguments import Duration, Environment
from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import segment


class Naming(TypedDict, total=False):
    description: str | None
    labels: dict[str, str] | None


class ForkOptions(TypedDict, total=False):
    env: Environment | None  # added to the source's, as `labels` are
    labels: dict[str, str] | None
    ttl_seconds: Duration | None  # by default the source's, counted from now
    hard_ttl_seconds: Duration | None
    memory: bool | None  # copy its processes too; by default wherever the runtime can


class Stored(Shape):
    id: str
    name: str
    description: str
    labels: dict[str, str]
    created_at: datetime


class Snapshot(Stored):
    sandbox_id: str
    size_bytes: int
    disk_gb: float
    template: str
    image: str
    image_digest: str
    memory_copied: bool


class Snapshots(Part[M]):
    """A snapshot goes by its name or its id. A sandbox's `snapshot` takes one."""

    @twin
    async def get(self, snapshot: str) -> Snapshot:
        return await self._wire.call(Snapshot, "GET", f"{self._path}/snapshots/{segment(snapshot)}")

    @twin
    async def delete(self, snapshot: str) -> None:
        await self._wire.fetch("DELETE", f"{self._path}/snapshots/{segment(snapshot)}")

    @twin
    async def list(self, *, sandbox: str | None = None) -> list[Snapshot]:
        """Newest first."""
        within = "" if sandbox is None else f"/sandboxes/{segment(sandbox)}"
        return await self._wire.call(list[Snapshot], "GET", f"{self._path}{within}/snapshots")

"""Snapshots of sandboxes, and what a fork may change."""

from datetime import datetime
from typing import TypedDict

from sandlot.sdk.arguments import Duration, Environment
from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class Naming(TypedDict, total=False):
    description: str | None
    labels: dict[str, str] | None


class ForkOptions(TypedDict, total=False):
    env: Environment | None  # added to the source's, as `labels` are
    labels: dict[str, str] | None
    ttl_seconds: Duration | None  # by default the source's, counted from now
    hard_ttl_seconds: Duration | None
    memory: bool | None  # copy its processes too; by default wherever the runtime can


class Stored(Schema):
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


class Snapshots(Resource[M]):
    """A snapshot goes by its name or its id. A sandbox's `snapshot` takes one."""

    @sync_or_async
    async def get(self, snapshot: str) -> Snapshot:
        return await self._http.call(Snapshot, "GET", f"{self._path}/snapshots/{path_segment(snapshot)}")

    @sync_or_async
    async def delete(self, snapshot: str) -> None:
        await self._http.fetch("DELETE", f"{self._path}/snapshots/{path_segment(snapshot)}")

    @sync_or_async
    async def list(self, *, sandbox: str | None = None) -> list[Snapshot]:
        """Newest first."""
        within = "" if sandbox is None else f"/sandboxes/{path_segment(sandbox)}"
        return await self._http.call(list[Snapshot], "GET", f"{self._path}{within}/snapshots")

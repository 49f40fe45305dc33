"""Quotas. Only the operator manages them."""

from typing import Literal

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async

Level = Literal["org", "principal"]


class Quota(Schema):
    level: str
    name: str
    persistent: int | None
    ephemeral: int | None
    disk_gb: float | None
    storage_gb: float | None  # for snapshots and volumes together
    templates: int | None = None
    builds: int | None = None  # running at once
    pulls: int | None = None  # image pulls and uploads running at once
    pool: int | None = None  # warm sandboxes, over all templates
    image_gb: float | None = None  # for images, templates and the build cache together
    max_image_gb: float | None = None  # for one image or build step


class Quotas(Resource[M]):
    @sync_or_async
    async def set(
        self,
        level: Level,
        name: str,
        *,
        persistent: int | None = None,
        ephemeral: int | None = None,
        disk_gb: float | None = None,
        storage_gb: float | None = None,
        templates: int | None = None,
        builds: int | None = None,
        pulls: int | None = None,
        pool: int | None = None,
        image_gb: float | None = None,
        max_image_gb: float | None = None,
    ) -> Quota:
        """A limit that is left out is taken from the organisation's entry, and then from the default."""
        body = {
            "persistent": persistent,
            "ephemeral": ephemeral,
            "disk_gb": disk_gb,
            "storage_gb": storage_gb,
            "templates": templates,
            "builds": builds,
            "pulls": pulls,
            "pool": pool,
            "image_gb": image_gb,
            "max_image_gb": max_image_gb,
        }
        return await self._http.call(Quota, "PUT", self._item_path(level, name), json=body)

    @sync_or_async
    async def clear(self, level: Level, name: str) -> None:
        await self._http.fetch("DELETE", self._item_path(level, name))

    def _item_path(self, level: Level, name: str) -> str:
        return f"{self._path}/{path_segment(level)}/{path_segment(name, slashes=True)}"

    @sync_or_async
    async def list(self) -> list[Quota]:
        return await self._http.call(list[Quota], "GET", self._path)

"""Quotas. Only the operator manages them."""

from typing import Literal

from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import segment

Level = Literal["org", "principal"]


class Quota(Shape):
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


class Quotas(Part[M]):
    @twin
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
        return await self._wire.call(Quota, "PUT", self._entry(level, name), json=body)

    @twin
    async def clear(self, level: Level, name: str) -> None:
        await self._wire.fetch("DELETE", self._entry(level, name))

    def _entry(self, level: Level, name: str) -> str:
        return f"{self._path}/{segment(level)}/{segment(name, slashes=True)}"

    @twin
    async def list(self) -> list[Quota]:
        return await self._wire.call(list[Quota], "GET", self._path)

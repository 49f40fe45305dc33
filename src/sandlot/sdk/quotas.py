"""Quotas. Only the operator manages them."""

from typing import Literal

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async

Level = Literal["org", "principal"]
"""Whether a quota applies to an organization or to one principal."""


class Quota(Schema):
    """A quota entry. A limit of None is inherited.

    Attributes:
        level: The kind of entry, such as `org` or `principal`.
        name: The name of the organization or principal.
        persistent: The number of persistent sandboxes.
        ephemeral: The number of ephemeral sandboxes.
        disk_gb: The total disk size per tier, in GiB.
        storage_gb: The total size of snapshots and volumes, in GiB.
        templates: The number of templates.
        builds: The number of concurrent builds.
        pulls: The number of concurrent image pulls and uploads.
        pool: The number of warm sandboxes across all templates.
        image_gb: The total size of images, templates and the build cache, in GiB.
        max_image_gb: The size of one image or build step, in GiB.
    """

    level: str
    name: str
    persistent: int | None
    ephemeral: int | None
    disk_gb: float | None
    storage_gb: float | None
    templates: int | None = None
    builds: int | None = None
    pulls: int | None = None
    pool: int | None = None
    image_gb: float | None = None
    max_image_gb: float | None = None


class Quotas(Resource[M]):
    """Tenant quotas. Operator only."""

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
        """Replace a quota entry. An omitted limit comes from the organization's entry, or else the default.

        Args:
            level: The kind of entry, such as `org` or `principal`.
            name: The name of the organization or principal.
            persistent: The number of persistent sandboxes.
            ephemeral: The number of ephemeral sandboxes.
            disk_gb: The total disk size per tier, in GiB.
            storage_gb: The total size of snapshots and volumes, in GiB.
            templates: The number of templates.
            builds: The number of concurrent builds.
            pulls: The number of concurrent image pulls and uploads.
            pool: The number of warm sandboxes across all templates.
            image_gb: The total size of images, templates and the build cache, in GiB.
            max_image_gb: The size of one image or build step, in GiB.
        """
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
        """Remove a quota entry.

        Args:
            level: The kind of entry, such as `org` or `principal`.
            name: The name of the organization or principal.
        """
        await self._http.fetch("DELETE", self._item_path(level, name))

    def _item_path(self, level: Level, name: str) -> str:
        return f"{self._path}/{path_segment(level)}/{path_segment(name, slashes=True)}"

    @sync_or_async
    async def list(self) -> list[Quota]:
        """List the default quota and every entry."""
        return await self._http.call(list[Quota], "GET", self._path)

"""Erasing what a tenant's own users have."""

from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import segment


class Purged(Shape):
    purged_count: int
    freed_bytes: int


class Purge(Part[M]):
    """Each erases sandboxes, and the disks that soft deletes kept. After a failure, a retry does the rest."""

    @twin
    async def sandbox(self, sandbox: str) -> Purged:
        return await self._erase(f"sandboxes/{segment(sandbox)}")

    @twin
    async def user(self, user_id: str) -> Purged:
        return await self._erase(f"external-users/{segment(user_id, slashes=True)}")

    @twin
    async def project(self, project_id: str) -> Purged:
        return await self._erase(f"external-projects/{segment(project_id, slashes=True)}")

    async def _erase(self, what: str) -> Purged:
        return await self._wire.call(Purged, "POST", f"{self._path}/{what}/purge", silence=None)

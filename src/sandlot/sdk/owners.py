"""Erasing what a tenant's own users have."""

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class Purged(Schema):
    purged_count: int
    freed_bytes: int


class Purge(Resource[M]):
    """Each erases sandboxes, and the disks that soft deletes kept. After a failure, a retry does the rest."""

    @sync_or_async
    async def sandbox(self, sandbox: str) -> Purged:
        return await self._purge(f"sandboxes/{path_segment(sandbox)}")

    @sync_or_async
    async def user(self, user_id: str) -> Purged:
        return await self._purge(f"external-users/{path_segment(user_id, slashes=True)}")

    @sync_or_async
    async def project(self, project_id: str) -> Purged:
        return await self._purge(f"external-projects/{path_segment(project_id, slashes=True)}")

    async def _purge(self, what: str) -> Purged:
        return await self._http.call(Purged, "POST", f"{self._path}/{what}/purge", min_read_timeout=None)

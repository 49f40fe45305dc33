"""Erases the data of a tenant's external users and projects."""

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class Purged(Schema):
    """The result of a purge.

    Attributes:
        purged_count: How many sandboxes were erased.
        freed_bytes: How much disk space was freed.
    """

    purged_count: int
    freed_bytes: int


class Purge(Resource[M]):
    """Erases sandboxes, including disks kept by `delete(keep_disk=True)`. A failed purge can be retried."""

    @sync_or_async
    async def sandbox(self, sandbox: str) -> Purged:
        """Erase one sandbox or its kept disk.

        Args:
            sandbox: The sandbox's name or id.
        """
        return await self._purge(f"sandboxes/{path_segment(sandbox)}")

    @sync_or_async
    async def user(self, user_id: str) -> Purged:
        """Erase all sandboxes of an external user.

        Args:
            user_id: Your id for the user.
        """
        return await self._purge(f"external-users/{path_segment(user_id, slashes=True)}")

    @sync_or_async
    async def project(self, project_id: str) -> Purged:
        """Erase all sandboxes of an external project.

        Args:
            project_id: Your id for the project.
        """
        return await self._purge(f"external-projects/{path_segment(project_id, slashes=True)}")

    async def _purge(self, what: str) -> Purged:
        return await self._http.call(Purged, "POST", f"{self._path}/{what}/purge", min_read_timeout=None)

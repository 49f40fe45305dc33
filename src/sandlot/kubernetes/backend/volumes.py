"""Volumes are unsupported: a Pod's mounts are fixed at creation, and few clusters have shared storage."""

from sandlot.backends.interface import Capability, unsupported_error
from sandlot.backends.storage import VolumeStore
from sandlot.model.volumes import Mount


class NoVolumes(VolumeStore):
    async def create(self, volume: str, size_mb: int) -> None:
        raise unsupported_error(Capability.VOLUMES)

    async def size(self, volume: str) -> int:
        raise unsupported_error(Capability.VOLUMES)

    async def copy(self, source: str, volume: str) -> int:
        raise unsupported_error(Capability.VOLUMES)

    async def delete(self, volume: str) -> None:
        """No volumes exist, so there is nothing to delete."""

    async def mount(self, machine: str, mount: Mount) -> None:
        raise unsupported_error(Capability.HOST_MOUNTS if mount.host_path else Capability.VOLUMES)

    async def unmount(self, machine: str, mount: Mount) -> None:
        """No volumes are mounted, so there is nothing to unmount."""

"""The interfaces of a backend's snapshot and volume stores. The core picks names that are path-safe."""

from abc import ABC, abstractmethod

from sandlot.model.errors import Conflict, Unsupported
from sandlot.model.volumes import Mount


class MemoryNotSaved(Conflict):
    code = "memory_not_saved"


def needs_gvisor_error(wanted: str) -> Unsupported:
    return Unsupported(f"{wanted} needs the runtime runsc, on the local backend. See docs/guides/gvisor.md.")


class SnapshotStore(ABC):
    """Copies of machines' disks. `Backend.create` creates a machine from a snapshot."""

    @abstractmethod
    async def take(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        """Atomically take a point-in-time copy of a machine's disk, in any state. Return its size in bytes.

        With `uses`, the snapshot is temporary and for that many machines. It need not be durable, the last
        machine may consume it, and it is deleted when the backend next opens.
        """

    @abstractmethod
    async def restore(self, machine: str, snapshot: str) -> None:
        """Atomically replace the disk of a stopped machine that has the same image."""

    async def take_with_memory(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        """Like `take`, for a machine that `saves_memory`. A copy starts with the same processes.

        Raises MemoryNotSaved as `Backend.hibernate` does.
        """
        raise needs_gvisor_error("copying memory")

    async def restore_with_memory(self, machine: str, snapshot: str) -> None:
        """Like `restore`, but the next start also restores the snapshot's processes."""
        raise needs_gvisor_error("copying memory")

    @abstractmethod
    async def delete(self, snapshot: str) -> None:
        """Delete the snapshot, if it exists."""


class VolumeStore(ABC):
    """File systems that machines share. The core never makes concurrent calls on one volume."""

    @abstractmethod
    async def create(self, volume: str, size_mb: int) -> None:
        """Create an empty volume that every user can write to."""

    @abstractmethod
    async def size(self, volume: str) -> int:
        """Return the approximate size of a copy, in bytes."""

    @abstractmethod
    async def copy(self, source: str, volume: str) -> int:
        """Take a point-in-time copy of `source`, and return its size in bytes.

        The copy becomes a new volume, or atomically replaces one that is not mounted.
        """

    @abstractmethod
    async def delete(self, volume: str) -> None:
        """Delete the volume, if it exists."""

    @abstractmethod
    async def mount(self, machine: str, mount: Mount) -> None:
        """Mount on a directory of a running machine's own disk, until the machine stops.

        The core has checked any host path against the allowlist, and set `host_root` to the matching entry.
        """

    @abstractmethod
    async def unmount(self, machine: str, mount: Mount) -> None:
        """Unmount, if mounted. Raises Conflict while a process uses the mount."""

"""The parts of a backend that keep snapshots and volumes. Their names are the core's, and safe in a path."""

from abc import ABC, abstractmethod

from sandlot.model.errors import Conflict, Unsupported
from sandlot.model.volumes import Mount


class MemoryNotSaved(Conflict):
    code = "memory_not_saved"


def needs_gvisor_error(wanted: str) -> Unsupported:
    return Unsupported(f"{wanted} needs the runtime runsc, on the local backend. See docs/guides/gvisor.md.")


class SnapshotStore(ABC):
    """Copies of machines' disks. `Backend.create` makes a machine from one."""

    @abstractmethod
    async def take(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        """The disk at one instant, in any state, whole or not at all. Returns the bytes that it takes.

        With `uses` it is for that many machines alone: it need not be durable, the last may use it up,
        and it is gone when the backend is next opened.
        """

    @abstractmethod
    async def restore(self, machine: str, snapshot: str) -> None:
        """Of a stopped machine with the same image. After a crash the disk is the old or the new one."""

    async def take_with_memory(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        """As `take`, of a machine that `saves_memory`. A machine made from it starts with those processes.

        Raises MemoryNotSaved as `Backend.hibernate` does.
        """
        raise needs_gvisor_error("copying memory")

    async def restore_with_memory(self, machine: str, snapshot: str) -> None:
        """As `restore`, and the start that follows brings back the snapshot's processes."""
        raise needs_gvisor_error("copying memory")

    @abstractmethod
    async def delete(self, snapshot: str) -> None:
        """There need be none."""


class VolumeStore(ABC):
    """File systems that machines share. The core makes no two calls on one volume at once."""

    @abstractmethod
    async def create(self, volume: str, size_mb: int) -> None:
        """Empty, and open to every user."""

    @abstractmethod
    async def size(self, volume: str) -> int:
        """About the bytes that a copy would take."""

    @abstractmethod
    async def copy(self, source: str, volume: str) -> int:
        """The source at one instant, as a new volume or, atomically, in place of one that is not mounted.

        Returns the bytes that it takes.
        """

    @abstractmethod
    async def delete(self, volume: str) -> None:
        """There need be none."""

    @abstractmethod
    async def mount(self, machine: str, mount: Mount) -> None:
        """On a directory of a running machine's own disk, until the machine stops.

        The core has checked a host path against the allow list, and given its entry as `host_root`.
        """

    @abstractmethod
    async def unmount(self, machine: str, mount: Mount) -> None:
        """It need not be mounted. Raises Conflict while a process uses it."""

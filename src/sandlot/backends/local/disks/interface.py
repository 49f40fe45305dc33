"""The disk driver interface. All machines, snapshots and volumes in a data directory use one driver.

A machine's disk holds `upper` and `work`, for the overlay, and `state`, for the agent.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from pathlib import Path
from typing import Protocol

from sandlot.backends.local.cgroups.interface import ResourceControl


class RunningContainer(Protocol):
    """What the disk code needs from a running container."""

    pid: int | None  # the host PID of its init process
    cgroup: ResourceControl

    def temporarily_frozen(self) -> AbstractAsyncContextManager[None]: ...


MountIdentity = tuple[int, int]  # the device and inode of a mount's top directory
GetWriters = Callable[[], Iterable[RunningContainer]]  # returns the containers that may write to a disk


class DiskDriver(ABC):
    name: str  # the disk's file name
    overlay_options: str
    overlay_xattr_prefix: str  # the prefix of the overlay's extended attributes

    @abstractmethod
    def recover(self, directory: Path) -> None:
        """Undo operations that a crashed server left unfinished on the disks below `directory`."""

    @abstractmethod
    def make(self, disk: Path, size_mb: int) -> None: ...

    @abstractmethod
    def make_volume(self, disk: Path, size_mb: int, owner: int) -> None:
        """Create an empty volume that every user can write to."""

    @abstractmethod
    def attach(self, disk: Path, *, read_only: bool = False) -> AbstractContextManager[Callable[[str], None]]:
        """Yield a function that mounts the disk on a directory, even if the disk's path is then hidden.

        Call this on a thread that has its own mount namespace.
        """

    @abstractmethod
    def in_use(self, disk: Path) -> bool:
        """Whether a machine uses the disk, or a launch left by a crashed server is about to."""

    @abstractmethod
    def detached_mount(self, volume: Path) -> AbstractContextManager[int]:
        """Yield a detached mount of the volume. Call this on a dedicated thread."""

    @abstractmethod
    def mount_identity(self, volume: Path) -> AbstractContextManager[MountIdentity | None]:
        """Yield the identity of the volume's mounts, valid in the block. None if it cannot be mounted."""

    @abstractmethod
    def containers_using(
        self, volume: Path, running: Iterable[RunningContainer]
    ) -> Iterator[RunningContainer]:
        """Yield the containers that have the volume mounted."""

    @abstractmethod
    async def is_released(self, volume: Path, get_writers: GetWriters) -> bool:
        """Whether the volume is unused, and so can be replaced."""

    @abstractmethod
    def copy(self, source: Path, target: Path) -> None:
        """Copy a disk that has no writers."""

    @abstractmethod
    async def copy_consistent(self, source: Path, target: Path, get_writers: GetWriters) -> None: ...

    @abstractmethod
    def remove_agent_state(self, disk: Path) -> None:
        """Delete the agent's state from a disk that is not in use."""

    @abstractmethod
    def sync(self, disk: Path) -> None: ...

    def flush(self, disk: Path) -> bool:
        """Flush a disk that may be in use. Return False if an acknowledged write failed on the host."""
        return True

    @abstractmethod
    def replace(self, new: Path, disk: Path) -> None:
        """Replace `disk` atomically. The old disk may be left at the path `new`."""

    @abstractmethod
    def remove(self, disk: Path) -> None:
        """Delete the disk, if it exists."""

    @abstractmethod
    async def allocated_bytes(self, disk: Path) -> int:
        """Return the bytes allocated on the host, or 0 if the disk does not exist."""

    @abstractmethod
    async def used_bytes(self, disk: Path, pid: int) -> int:
        """Return the bytes used, including unflushed writes. `pid` is the machine's init process."""

    @abstractmethod
    async def volume_size(self, volume: Path) -> int:
        """Return the bytes used, including unflushed writes."""

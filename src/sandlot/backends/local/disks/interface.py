"""A kind of disk. Machines, snapshots and volumes of one data directory all have the same kind.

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
GetWriters = Callable[[], Iterable[RunningContainer]]  # the machines that may write to a disk


class DiskDriver(ABC):
    name: str  # of a disk, in its directory
    overlay_options: str
    overlay_xattr_prefix: str  # how the names of the overlay's own extended attributes begin

    @abstractmethod
    def recover(self, directory: Path) -> None:
        """Undo what a server that died was doing to the disks in the directories of this one."""

    @abstractmethod
    def make(self, disk: Path, size_mb: int) -> None: ...

    @abstractmethod
    def make_volume(self, disk: Path, size_mb: int, owner: int) -> None:
        """Empty, and open to every user."""

    @abstractmethod
    def attach(self, disk: Path, *, read_only: bool = False) -> AbstractContextManager[Callable[[str], None]]:
        """Gives a call that mounts it on a directory, though its path be covered by then.

        For a thread with a mount namespace of its own.
        """

    @abstractmethod
    def in_use(self, disk: Path) -> bool:
        """Whether a machine has its own disk, or a launch that a dead server left is about to."""

    @abstractmethod
    def detached_mount(self, volume: Path) -> AbstractContextManager[int]:
        """A mount that is attached nowhere yet. For a thread of its own."""

    @abstractmethod
    def mount_identity(self, volume: Path) -> AbstractContextManager[MountIdentity | None]:
        """What its mounts are known by during the block. None if it can have none."""

    @abstractmethod
    def containers_using(
        self, volume: Path, running: Iterable[RunningContainer]
    ) -> Iterator[RunningContainer]:
        """Those that have it mounted."""

    @abstractmethod
    async def is_released(self, volume: Path, users: GetWriters) -> bool:
        """Whether it may be replaced."""

    @abstractmethod
    def copy(self, source: Path, target: Path) -> None:
        """Of one that nothing writes to."""

    @abstractmethod
    async def copy_consistent(self, source: Path, target: Path, users: GetWriters) -> None: ...

    @abstractmethod
    def remove_agent_state(self, disk: Path) -> None:
        """Erase the agent's state from one that is not in use."""

    @abstractmethod
    def sync(self, disk: Path) -> None: ...

    def flush(self, disk: Path) -> bool:
        """Of one that may be in use. False if the host has failed a write that its writer took for done."""
        return True

    @abstractmethod
    def replace(self, new: Path, disk: Path) -> None:
        """Atomically. The old one may be left under the new one's name."""

    @abstractmethod
    def remove(self, disk: Path) -> None:
        """There need be none."""

    @abstractmethod
    async def allocated_bytes(self, disk: Path) -> int:
        """Bytes on the host's disk. 0 if there is none."""

    @abstractmethod
    async def used_bytes(self, disk: Path, pid: int) -> int:
        """Bytes, written out or not, of the disk of the machine that has this first process."""

    @abstractmethod
    async def volume_size(self, volume: Path) -> int:
        """Bytes, written out or not."""

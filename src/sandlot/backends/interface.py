"""The contract between the core and a backend. tests/contract holds every backend to it.

A backend deals in machines: a disk, plus compute while it is started. It knows nothing of owners, clocks
or quotas. The core never makes two changes to one machine at once, and never cancels a change.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from enum import StrEnum

from sandlot.backends.guest import Guest
from sandlot.backends.images import ImageStore
from sandlot.backends.storage import SnapshotStore, VolumeStore
from sandlot.model.errors import Unsupported
from sandlot.model.network import Policy, Refusal
from sandlot.model.sandbox import Image, Limits, State
from sandlot.model.usage import Headroom, Usage

OnRefusal = Callable[[str, Refusal], Awaitable[None]]  # given the machine


class Capability(StrEnum):
    PAUSE = "pause"
    CPU_LIMIT = "cpu_limit"
    MEMORY_LIMIT = "memory_limit"
    MEMORY_HIGH = "memory_high"
    PROCESS_LIMIT = "process_limit"
    DISK_LIMIT = "disk_limit"


@dataclass(frozen=True, slots=True)
class Found:
    state: State  # running, paused or stopped
    spare: bool  # made, but never kept for a sandbox


class Backend(ABC):
    isolation: str
    images: ImageStore  # these three once it is open
    snapshots: SnapshotStore
    volumes: VolumeStore
    capabilities: frozenset[Capability]

    def check(self, limits: Limits) -> None:
        """Refuse limits that this backend could not enforce."""
        if limits.memory_high_mb and Capability.MEMORY_HIGH not in self.capabilities:
            raise Unsupported("memory_high needs a host with cgroup v2. Leave it out; memory_mb still holds.")

    @abstractmethod
    async def open(self, on_exit: Callable[[str], None]) -> dict[str, Found]:
        """Take over the machines that exist, finishing or undoing whatever was half done to them.

        `on_exit` is told of a machine whose compute ended unasked. The core then calls `stop` on it.
        """

    async def open_network(self, authority: bytes, on_refusal: OnRefusal) -> None:  # noqa: B027
        """Once, after `open`. `authority` is the secret behind the CA that machines trust."""

    async def connect(self, machine: str, policy: Policy, *, privileged: bool) -> None:
        """Put a policy, its headers unsealed, in force until the machine stops. Before, it reaches nothing.

        The allow list of a `privileged` machine also opens private addresses.
        """
        if replace(policy, name=None) != Policy():
            raise Unsupported("this backend enforces no egress policy. Leave network and policy out.")

    @abstractmethod
    async def close(self) -> None:
        """Let go of the machines, and leave them running."""

    @abstractmethod
    async def create(self, machine: str, image: Image, disk_mb: int, snapshot: str | None = None) -> None:
        """Make a stopped, spare machine: blank, or a copy of a snapshot."""

    @abstractmethod
    async def keep(self, machine: str) -> None:
        """Mark a machine as holding someone's work: no longer spare."""

    @abstractmethod
    async def start(self, machine: str, limits: Limits) -> None:
        """Return once the agent answers. A start that fails leaves the machine stopped."""

    @abstractmethod
    async def limit(self, machine: str, limits: Limits) -> None:
        """Change the limits of a running machine."""

    @abstractmethod
    async def pause(self, machine: str) -> None: ...

    @abstractmethod
    async def resume(self, machine: str) -> None: ...

    @abstractmethod
    async def stop(self, machine: str, grace: float) -> None:
        """From any state. Processes get `grace` seconds after SIGTERM. Returns with the disk written out."""

    @abstractmethod
    async def delete(self, machine: str) -> int:
        """From any state, or none. Returns the bytes freed; the clearing up may go on behind the call."""

    @abstractmethod
    def guest(self, machine: str) -> Guest:
        """The way inside a started machine. Raises NotRunning for any other."""

    @abstractmethod
    async def usage(self, machine: str) -> Usage: ...

    @abstractmethod
    def headroom(self) -> Headroom: ...

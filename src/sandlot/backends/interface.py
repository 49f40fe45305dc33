"""The contract between the core and a backend. tests/contract holds every backend to it.

A backend deals in machines: a disk, plus compute while it is started. It knows nothing of owners, clocks
or quotas. The core never makes two changes to one machine at once, and never cancels a change.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from sandlot.backends.guest import Guest
from sandlot.backends.images import ImageStore
from sandlot.backends.storage import SnapshotStore, VolumeStore, needs_gvisor_error
from sandlot.model.errors import Unsupported
from sandlot.model.network import EgressDenial, Policy, Rule
from sandlot.model.sandbox import Diagnostic, Image, Limits, Spec, State
from sandlot.model.usage import Counters, Headroom, Usage

OnRefusal = Callable[[str, EgressDenial], Awaitable[None]]  # given the machine


class Capability(StrEnum):
    PAUSE = "pause"
    CPU_LIMIT = "cpu_limit"
    MEMORY_LIMIT = "memory_limit"
    MEMORY_HIGH = "memory_high"
    PROCESS_LIMIT = "process_limit"
    DISK_LIMIT = "disk_limit"
    LIMIT_CHANGES = "limit_changes"  # on a running machine
    WHOLE_DISK = "whole_disk"  # every file outlives a stop, wherever it lies
    USERS = "users"  # commands and file calls as any user, root too
    EGRESS = "egress"  # rules on addresses and ports
    EGRESS_NAMES = "egress_names"
    EGRESS_DNS = "egress_dns"
    EGRESS_HEADERS = "egress_headers"
    EGRESS_EVENTS = "egress_events"
    PUBLISHED_PORTS = "published_ports"
    BUILDS = "builds"  # steps that change files
    IMAGE_UPLOADS = "image_uploads"
    VOLUMES = "volumes"
    HOST_MOUNTS = "host_mounts"
    HEADROOM = "headroom"  # it knows what memory and disk the host has left


# What is refused without each, and what to do about it.
_UNSUPPORTED_MESSAGES = {
    Capability.PROCESS_LIMIT: "enforce max_processes. Leave it out.",
    Capability.LIMIT_CHANGES: "change the limits of a running sandbox. Create one with the limits you want.",
    Capability.USERS: "act as root or as another user. Leave user out.",
    Capability.EGRESS: "enforce an egress policy. Leave network and policy out.",
    Capability.EGRESS_NAMES: "allow or deny by host name. Give addresses or ranges.",
    Capability.EGRESS_DNS: "give a sandbox name servers of its own. Leave network.dns out.",
    Capability.EGRESS_HEADERS: "add headers to a sandbox's requests. Give the secret as a variable.",
    Capability.EGRESS_EVENTS: "report refused connections.",
    Capability.PUBLISHED_PORTS: "publish a port on the host. Use a preview URL, or forward the port.",
    Capability.BUILDS: "run build steps. Push the image to a registry, and make the template from it.",
    Capability.IMAGE_UPLOADS: "take an uploaded image. Push it to a registry, and name it.",
    Capability.VOLUMES: "keep or mount volumes. Use a persistent sandbox, or a snapshot.",
    Capability.HOST_MOUNTS: "mount a host's directory. Copy the files in.",
}


def unsupported_error(capability: Capability) -> Unsupported:
    reason = _UNSUPPORTED_MESSAGES.get(capability, f"offer {capability}.")
    return Unsupported(f"this backend cannot {reason}", capability=capability.value)


@dataclass(frozen=True, slots=True)
class MachineStatus:
    state: State  # running, paused or stopped
    spare: bool  # made, but never kept for a sandbox


@dataclass(frozen=True, slots=True)
class Spare:
    """A machine that no record names, on a backend that several servers share."""

    machine: str
    digest: str  # of its image
    disk_mb: int
    limits: Limits | None  # None while it is not started
    ready: bool  # offered, and running
    created_at: float


class Backend(ABC):
    isolation: str
    images: ImageStore  # these three once it is open
    snapshots: SnapshotStore
    volumes: VolumeStore
    capabilities: frozenset[Capability]
    # Of cpu, memory_mb, max_processes, disk_gb and pause: those kept by watching, and not by the kernel.
    watched_limits: tuple[str, ...] = ()
    on_spares_changed: Callable[[], None] | None = None  # told when `spares` may have changed

    def require_capability(self, capability: Capability) -> None:
        if capability not in self.capabilities:
            raise unsupported_error(capability)

    def check_spec(self, spec: Spec, *, privileged: bool = False) -> None:
        """Refuse what this backend could not give a sandbox. `privileged` is as for `connect`."""
        self.check_limits(spec.limits)
        self.check_policy(spec.network, privileged=privileged)
        for mount in spec.mounts:
            self.require_capability(Capability.HOST_MOUNTS if mount.host_path else Capability.VOLUMES)

    def check_policy(self, policy: Policy, *, privileged: bool = False) -> None:
        """Refuse a policy that `connect` could not enforce."""
        if replace(policy, name=None) != Policy():
            self.require_capability(Capability.EGRESS)
        if policy.headers:
            self.require_capability(Capability.EGRESS_HEADERS)
        if policy.dns:
            self.require_capability(Capability.EGRESS_DNS)
        names = Capability.EGRESS_NAMES in self.capabilities
        if not names and any(Rule.parse(text).name for text in (*policy.allow, *policy.deny)):
            raise unsupported_error(Capability.EGRESS_NAMES)

    def persists_path(self, image: Image, path: str) -> bool:
        """Whether a directory outlives a stop, on a machine of that image. The image's workdir does."""
        return True

    def check_limits(self, limits: Limits) -> None:
        """Refuse limits that this backend could not enforce."""
        if limits.memory_high_mb and Capability.MEMORY_HIGH not in self.capabilities:
            raise Unsupported("memory_high needs a host with cgroup v2. Leave it out; memory_mb still holds.")

    def check_runtime(self, runtime: str) -> None:
        """Refuse one that a template could not have."""
        if runtime != self.isolation:
            message = f"every sandbox here runs on {self.isolation}. Leave runtime out."
            raise Unsupported(message, field="runtime")

    def get_isolation(self, machine: str, image: Image) -> str:
        """What the machine runs on, or will at its next start."""
        return self.isolation

    def saves_memory(self, machine: str) -> bool:
        """Whether a started machine can hibernate, and be copied with its processes."""
        return False

    async def hibernate(self, machine: str) -> None:
        """Move a paused machine's memory to disk. It stays paused, through a restart of the host too.

        Raises MemoryNotSaved, and changes nothing, if its processes hold something that cannot be saved.
        """
        raise needs_gvisor_error("hibernating")

    @abstractmethod
    async def open(self, on_exit: Callable[[str], None]) -> dict[str, MachineStatus]:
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
    async def set_limits(self, machine: str, limits: Limits) -> None:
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

    async def counters(self, machine: str) -> Counters:
        return Counters()

    @abstractmethod
    def headroom(self) -> Headroom: ...

    async def flush(self, machine: str, volumes: Sequence[str] = ()) -> bool:
        """Write out a started machine's disk and volumes. False if the host has failed a write to one."""
        return True

    def exit_reason(self, machine: str) -> Diagnostic | None:
        """Of a machine whose compute ended unasked, if the backend knows why. Ask before `stop`."""
        return None

    # For a backend that several servers share

    async def find(self, machine: str) -> MachineStatus | None:
        """As it is now, past any cache."""
        raise NotImplementedError

    async def reserve(self, machine: str, image: Image, disk_mb: int, snapshot: str) -> None:  # noqa: B027
        """Before the first record of a machine that is to be a snapshot's copy. `create` still follows."""

    async def offer_spare(self, machine: str) -> None:  # noqa: B027
        """Let any server claim this started, spare machine, on which nothing has been run."""

    def spares(self) -> list[Spare]:
        """Oldest first. Those that are not ready may be in use for a build, or still being made."""
        return []

    async def discard_spare(self, machine: str) -> None:
        """Delete a spare machine, unless another server has claimed it."""
        await self.delete(machine)

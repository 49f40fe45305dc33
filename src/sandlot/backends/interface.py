"""The contract between the core and a backend. tests/contract checks every backend against it.

A backend manages machines. A machine is a disk, plus a container or Pod while it runs. A backend knows
nothing of owners, timers or quotas. The core never changes one machine concurrently, and never cancels a
change.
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

OnRefusal = Callable[[str, EgressDenial], Awaitable[None]]  # the first argument is the machine's name


class Capability(StrEnum):
    PAUSE = "pause"
    CPU_LIMIT = "cpu_limit"
    MEMORY_LIMIT = "memory_limit"
    MEMORY_HIGH = "memory_high"
    PROCESS_LIMIT = "process_limit"
    DISK_LIMIT = "disk_limit"
    LIMIT_CHANGES = "limit_changes"  # on a running machine
    WHOLE_DISK = "whole_disk"  # files survive a stop in every directory
    USERS = "users"  # commands and file calls can run as any user, including root
    EGRESS = "egress"  # rules on addresses and ports
    EGRESS_NAMES = "egress_names"
    EGRESS_DNS = "egress_dns"
    EGRESS_HEADERS = "egress_headers"
    EGRESS_EVENTS = "egress_events"
    PUBLISHED_PORTS = "published_ports"
    BUILDS = "builds"  # build steps that change files
    IMAGE_UPLOADS = "image_uploads"
    VOLUMES = "volumes"
    HOST_MOUNTS = "host_mounts"
    HEADROOM = "headroom"  # reports the host's free memory and disk space


# For each missing capability: what is refused, and what to do instead.
_UNSUPPORTED_MESSAGES = {
    Capability.PROCESS_LIMIT: "enforce max_processes. Leave it out.",
    Capability.LIMIT_CHANGES: "change the limits of a running sandbox. Create one with the limits you want.",
    Capability.USERS: "act as root or as another user. Leave user out.",
    Capability.EGRESS: "enforce an egress policy. Leave network and policy out.",
    Capability.EGRESS_NAMES: "allow or deny by host name. Give addresses or ranges.",
    Capability.EGRESS_DNS: "give a sandbox name servers of its own. Leave network.dns out.",
    Capability.EGRESS_HEADERS: "add headers to a sandbox's requests. Use an environment variable.",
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
    spare: bool  # created, but not yet assigned to a sandbox


@dataclass(frozen=True, slots=True)
class Spare:
    """A machine with no sandbox record, on a backend that several servers share."""

    machine: str
    digest: str  # of its image
    disk_mb: int
    limits: Limits | None  # None while it is not started
    ready: bool  # running, and available to claim
    created_at: float


class Backend(ABC):
    isolation: str
    images: ImageStore  # the three stores are set by `open`
    snapshots: SnapshotStore
    volumes: VolumeStore
    capabilities: frozenset[Capability]
    # Which of cpu, memory_mb, max_processes, disk_gb and pause the watcher enforces instead of the kernel.
    watched_limits: tuple[str, ...] = ()
    on_spares_changed: Callable[[], None] | None = None  # called when `spares` may have changed

    def require_capability(self, capability: Capability) -> None:
        if capability not in self.capabilities:
            raise unsupported_error(capability)

    def check_spec(self, spec: Spec, *, privileged: bool = False) -> None:
        """Raise if this backend cannot provide the spec. See `connect` for `privileged`."""
        self.check_limits(spec.limits)
        self.check_policy(spec.network, privileged=privileged)
        for mount in spec.mounts:
            self.require_capability(Capability.HOST_MOUNTS if mount.host_path else Capability.VOLUMES)

    def check_policy(self, policy: Policy, *, privileged: bool = False) -> None:
        """Raise if `connect` cannot enforce the policy."""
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
        """Whether a directory survives a stop on a machine of this image. The workdir always does."""
        return True

    def check_limits(self, limits: Limits) -> None:
        """Raise if this backend cannot enforce the limits."""
        if limits.memory_high_mb and Capability.MEMORY_HIGH not in self.capabilities:
            raise Unsupported(
                "memory_high needs a host with cgroup v2. Leave it out; memory_mb still applies."
            )

    def check_runtime(self, runtime: str) -> None:
        """Raise if a template cannot use this runtime."""
        if runtime != self.isolation:
            message = f"every sandbox here runs on {self.isolation}. Leave runtime out."
            raise Unsupported(message, field="runtime")

    def get_isolation(self, machine: str, image: Image) -> str:
        """Return the runtime that the machine uses, or will use at its next start."""
        return self.isolation

    def saves_memory(self, machine: str) -> bool:
        """Whether a started machine can hibernate, and be copied with its processes."""
        return False

    async def hibernate(self, machine: str) -> None:
        """Save a paused machine's memory to disk. It stays paused, even across a host reboot.

        Raises MemoryNotSaved, and changes nothing, if its processes hold something that cannot be saved.
        """
        raise needs_gvisor_error("hibernating")

    @abstractmethod
    async def open(self, on_exit: Callable[[str], None]) -> dict[str, MachineStatus]:
        """Adopt the existing machines, and finish or roll back any interrupted operations.

        `on_exit` is called when a machine exits unexpectedly. The core then calls `stop` on it.
        """

    async def open_network(self, authority: bytes, on_refusal: OnRefusal) -> None:  # noqa: B027
        """Start networking. Call once, after `open`. `authority` is the secret of the machines' CA."""

    async def connect(self, machine: str, policy: Policy, *, privileged: bool) -> None:
        """Enforce a policy, with its headers decrypted, until the machine stops.

        Before this call the machine has no network access. The allowlist of a `privileged` machine can also
        open private addresses.
        """
        if replace(policy, name=None) != Policy():
            raise Unsupported("this backend enforces no egress policy. Leave network and policy out.")

    @abstractmethod
    async def close(self) -> None:
        """Disconnect from the machines, and leave them running."""

    @abstractmethod
    async def create(self, machine: str, image: Image, disk_mb: int, snapshot: str | None = None) -> None:
        """Create a stopped, spare machine with an empty disk or a copy of a snapshot."""

    @abstractmethod
    async def keep(self, machine: str) -> None:
        """Mark a machine as assigned to a sandbox, so that it is no longer spare."""

    @abstractmethod
    async def start(self, machine: str, limits: Limits) -> None:
        """Start a machine and wait for its agent. If this fails, the machine stays stopped."""

    @abstractmethod
    async def set_limits(self, machine: str, limits: Limits) -> None:
        """Change the limits of a running machine."""

    @abstractmethod
    async def pause(self, machine: str) -> None: ...

    @abstractmethod
    async def resume(self, machine: str) -> None: ...

    @abstractmethod
    async def stop(self, machine: str, grace: float) -> None:
        """Stop a machine in any state, and flush its disk. Processes get `grace` seconds after SIGTERM."""

    @abstractmethod
    async def delete(self, machine: str) -> int:
        """Delete a machine, if it exists, and return the bytes freed. Cleanup may finish later."""

    @abstractmethod
    def guest(self, machine: str) -> Guest:
        """Return the client for a started machine's agent. Raises NotRunning for any other machine."""

    @abstractmethod
    async def usage(self, machine: str) -> Usage: ...

    async def counters(self, machine: str) -> Counters:
        return Counters()

    @abstractmethod
    def headroom(self) -> Headroom: ...

    async def flush(self, machine: str, volumes: Sequence[str] = ()) -> bool:
        """Flush a started machine's disk and volumes. Return False if a write failed on the host."""
        return True

    def exit_reason(self, machine: str) -> Diagnostic | None:
        """Return why a machine exited unexpectedly, if known. Call this before `stop`."""
        return None

    # For a backend that several servers share

    async def find(self, machine: str) -> MachineStatus | None:
        """Return the machine's current status, bypassing any cache."""
        raise NotImplementedError

    async def reserve(self, machine: str, image: Image, disk_mb: int, snapshot: str) -> None:  # noqa: B027
        """Reserve a machine for a snapshot's copy, before its first record is stored. `create` follows."""

    async def offer_spare(self, machine: str) -> None:  # noqa: B027
        """Let any server claim this started, unused spare machine."""

    def spares(self) -> list[Spare]:
        """List spares, oldest first. Those not ready are still starting, or are in use for a build."""
        return []

    async def discard_spare(self, machine: str) -> None:
        """Delete a spare machine, unless another server has claimed it."""
        await self.delete(machine)

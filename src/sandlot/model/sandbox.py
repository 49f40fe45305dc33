"""A sandbox's record. Times are Unix seconds.

The store keeps these as JSON, so a field added later needs a default, and none may be renamed.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from uuid import UUID

from sandlot.model.errors import NotFound
from sandlot.model.identity import Owner
from sandlot.model.network import Policy
from sandlot.model.ports import PreviewConfig
from sandlot.model.provisioning import Provisioning
from sandlot.model.templates import Startup
from sandlot.model.volumes import Mount


class State(StrEnum):
    CREATING = "creating"
    RUNNING = "running"
    PAUSED = "paused"
    STOPPED = "stopped"
    FAILED = "failed"
    DELETING = "deleting"
    # Soft-deleted: callers see no sandbox, but the owner keeps the disk.
    DETACHED = "detached"


class Tier(StrEnum):
    EPHEMERAL = "ephemeral"
    PERSISTENT = "persistent"


@dataclass(frozen=True, slots=True)
class Limits:
    cpu: float
    memory_mb: int
    max_processes: int
    memory_high_mb: int | None = None
    shm_mb: int | None = None  # as requested; None means as much as the memory limit allows

    @property
    def shm_size_mb(self) -> int:
        """The size of /dev/shm.

        Killing a process frees none of it, so the size leaves memory for the agent and a shell.
        """
        maximum = max(self.memory_mb - 32 - self.memory_mb // 32, self.memory_mb // 4)
        return min(self.shm_mb or maximum, maximum)


@dataclass(frozen=True, slots=True)
class Image:
    """A root file system, pinned by digest, and the defaults that come with it."""

    digest: str
    user: str = "root"
    workdir: str = "/"
    env: dict[str, str] = field(default_factory=dict)
    runtime: str = ""  # requested by the template; the server's runtime is used if it isolates more strongly
    # For a backend that stores no images, and whose nodes pull them
    reference: str = ""  # the reference to pull, pinned by digest
    pull_secret: str = ""  # the backend's name for the stored registry login
    home: str = ""  # the user's home, for a backend that persists only some directories
    # The ENTRYPOINT of a pulled image, for clients to put before arguments. Earlier releases recorded none.
    entrypoint: tuple[str, ...] | None = None


@dataclass(frozen=True, slots=True)
class Spec:
    template: str
    image: Image
    tier: Tier
    disk_mb: int
    limits: Limits
    user: str
    workdir: str
    env: dict[str, str]
    labels: dict[str, str]
    auto_resume: bool
    network: Policy = field(default_factory=Policy)
    exposure: PreviewConfig = field(default_factory=PreviewConfig)
    image_reference: str = ""  # as the caller named it, if it started from an image
    snapshot: str = ""  # id of the snapshot that it was created from
    memory_copied: bool = False  # it began with the processes of its source or snapshot
    mounts: tuple[Mount, ...] = ()
    provisioning: Provisioning = field(default_factory=Provisioning)
    startup: Startup = field(default_factory=Startup)
    # Adapter-specific JSON, keyed by API name. It never holds a secret, and the core never reads it.
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class External:
    """Ids from the owner's own system that say whom a sandbox is for."""

    user_id: str = ""
    project_id: str = ""
    workspace_id: str = ""


@dataclass(frozen=True, slots=True)
class Timers:
    """A sandbox's timer durations and deadlines. A duration of 0 disables that timer."""

    idle_seconds: float = 0
    ttl_seconds: float = 0
    hard_ttl_seconds: float = 0
    grace_seconds: float = 0  # delay between the hard deadline and the deletion
    soft_deadline: float | None = None
    hard_deadline: float | None = None
    keepalive_until: float | None = None
    retention_seconds: float = 0  # how long it may stay paused or stopped before it is deleted
    retention_deadline: float | None = None


@dataclass(frozen=True, slots=True)
class Diagnostic:
    reason: str
    message: str
    recommendation: str


@dataclass(frozen=True, slots=True)
class IdempotencyRecord:
    """Lets a retried create request find the sandbox that the first attempt created."""

    key: str
    fingerprint: str


@dataclass(frozen=True, slots=True)
class Sandbox:
    id: UUID
    name: str
    owner: Owner
    machine: str  # the backend's name for the disk and container; a pooled machine exists before the id does
    spec: Spec
    state: State
    clocks: Timers
    created_at: float
    updated_at: float
    active_at: float
    reason: str = "request"  # the cause of the latest state change
    started_at: float | None = None  # of the latest start; None if it never ran
    stopped_at: float | None = None
    running_since: float | None = None  # start of the running period that is not yet billed
    due_at: float | None = None  # when the reaper must next check its timers
    external: External = External()
    diagnostic: Diagnostic | None = None
    receipt: IdempotencyRecord | None = None
    exit_code: int | None = None  # of its main command, until the next start
    hibernate_at: float | None = None  # when to hibernate it, if it is still paused
    hibernated: bool = False  # paused, with its memory on disk


@dataclass(frozen=True, slots=True)
class SandboxQuery:
    """Which sandboxes to list, newest first. A field left out matches all."""

    owner: Owner | None = None
    states: frozenset[State] = frozenset(State) - {State.DETACHED}
    tier: Tier | None = None
    template: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    external_user_id: str | None = None
    external_project_id: str | None = None
    before: tuple[float, UUID] | None = None  # creation time and id of the previous page's last item
    limit: int | None = None


SandboxRef = UUID | str  # an id, or a name among the caller's own


def not_found(ref: SandboxRef | None = None) -> NotFound:
    """Return the error for a missing sandbox. Another tenant's sandbox gives the same error."""
    name = f": {ref[:128]!r}" if isinstance(ref, str) else ""  # each API has its own format for an id
    return NotFound(f"there is no such sandbox{name}. It may have been deleted.", code="sandbox_not_found")


def retention_deadline(sandbox: Sandbox) -> float | None:
    """None unless the sandbox is paused or stopped."""
    return sandbox.clocks.retention_deadline if sandbox.state in (State.PAUSED, State.STOPPED) else None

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
    # Softly deleted: callers see no sandbox, but the disk stays with its owner.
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
    shm_mb: int | None = None  # as asked for; None is as much as the memory allows

    @property
    def shm_size_mb(self) -> int:
        """The size of /dev/shm. Killing a process frees none of it, so it leaves room for agent and shell."""
        maximum = max(self.memory_mb - 32 - self.memory_mb // 32, self.memory_mb // 4)
        return min(self.shm_mb or maximum, maximum)


@dataclass(frozen=True, slots=True)
class Image:
    """A root file system, pinned by digest, and the defaults that come with it."""

    digest: str
    user: str = "root"
    workdir: str = "/"
    env: dict[str, str] = field(default_factory=dict)
    runtime: str = ""  # that its template asks for. The server's holds if that is the stronger.
    # For a backend that keeps no images, and has its nodes pull them
    reference: str = ""  # what to pull, pinned
    pull_secret: str = ""  # the name under which it keeps the login
    home: str = ""  # of its user, for a backend that keeps only some directories
    entrypoint: tuple[str, ...] = ()  # the ENTRYPOINT of a pulled image, for clients to put before arguments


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
    snapshot: str = ""  # the id of the one that it started from
    memory_copied: bool = False  # it began with the processes of its source or snapshot
    mounts: tuple[Mount, ...] = ()
    provisioning: Provisioning = field(default_factory=Provisioning)
    startup: Startup = field(default_factory=Startup)
    # By the name of an API: what only that API shows, as its own JSON. Never a secret, and no rule reads it.
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class External:
    """The owner's own names for whom a sandbox is for."""

    user_id: str = ""
    project_id: str = ""
    workspace_id: str = ""


@dataclass(frozen=True, slots=True)
class Timers:
    """Each length is 0 when that clock is off."""

    idle_seconds: float = 0
    ttl_seconds: float = 0
    hard_ttl_seconds: float = 0
    grace_seconds: float = 0  # how long after the hard deadline the delete comes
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
    """What lets a retried create find the sandbox that it made."""

    key: str
    fingerprint: str


@dataclass(frozen=True, slots=True)
class Sandbox:
    id: UUID
    name: str
    owner: Owner
    machine: str  # the backend's name for the disk and compute, which may have been made before the id
    spec: Spec
    state: State
    clocks: Timers
    created_at: float
    updated_at: float
    active_at: float
    reason: str = "request"  # what brought it into its state
    started_at: float | None = None  # of the latest start; None if it never ran
    stopped_at: float | None = None
    running_since: float | None = None  # of the stretch that is not yet billed
    due_at: float | None = None  # when a clock next needs looking at
    external: External = External()
    diagnostic: Diagnostic | None = None
    receipt: IdempotencyRecord | None = None
    exit_code: int | None = None  # of its main command, until the next start
    hibernate_at: float | None = None  # when, if it is still paused, its memory goes to disk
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
    before: tuple[float, UUID] | None = None  # the creation time and id of the previous page's last
    limit: int | None = None


SandboxRef = UUID | str  # an id, or a name among the caller's own


def not_found(ref: SandboxRef | None = None) -> NotFound:
    """The same for another tenant's sandbox as for none."""
    name = f": {ref[:128]!r}" if isinstance(ref, str) else ""  # each API has its own format for an id
    return NotFound(f"there is no such sandbox{name}. It may have been deleted.", code="sandbox_not_found")


def retention_deadline(sandbox: Sandbox) -> float | None:
    """None unless the sandbox is paused or stopped."""
    return sandbox.clocks.retention_deadline if sandbox.state in (State.PAUSED, State.STOPPED) else None

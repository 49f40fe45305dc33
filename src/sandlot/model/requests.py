"""Requests to create, change and fork a sandbox."""

from dataclasses import dataclass, field
from uuid import UUID

from sandlot.model.images import ImageRequest
from sandlot.model.network import PolicyRequest
from sandlot.model.ports import PreviewConfig
from sandlot.model.provisioning import Provisioning
from sandlot.model.sandbox import External, Tier, Timers
from sandlot.model.templates import MainOptions
from sandlot.model.volumes import Mount


@dataclass(frozen=True, slots=True)
class HomeDirectory:
    """A home directory to create. The values come from an adapter, not a caller, and are not validated."""

    path: str
    directories: tuple[str, ...] = ()  # subdirectories to create, parents first


@dataclass(frozen=True, slots=True)
class CreateRequest:
    """A request to create a sandbox, with the API's defaults applied.

    A field of None is inherited from the template, image or snapshot.
    """

    id: UUID | None = None
    name: str | None = None
    # At most one of these three. With none, it is the template `base`.
    template: str | None = None
    image: ImageRequest | None = None
    snapshot: str | None = None
    tier: Tier = Tier.EPHEMERAL
    disk_mb: int | None = None
    cpu: float | None = None
    memory_mb: int | None = None
    memory_high_mb: int | None = None
    shm_mb: int | None = None
    max_processes: int | None = None
    user: str | None = None
    workdir: str | None = None
    home: HomeDirectory | None = None
    env: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    external: External = field(default_factory=External)
    auto_resume: bool = False
    network: PolicyRequest = field(default_factory=PolicyRequest)
    exposure: PreviewConfig = field(default_factory=PreviewConfig)
    mounts: tuple[Mount, ...] = ()
    provisioning: Provisioning = field(default_factory=Provisioning)
    main: tuple[str, ...] = ()  # the sandbox stops when this ends
    main_options: MainOptions | None = None
    start: str = ""  # used if the origin has no start command; set by an adapter, never by a caller
    notes: dict[str, str] = field(default_factory=dict)
    clocks: Timers = field(default_factory=Timers)  # durations only; the deadlines are computed from them


@dataclass(frozen=True, slots=True)
class SandboxUpdate:
    """Changes to a sandbox.

    A field of None is left unchanged. A new duration restarts that timer from now, and 0 disables it.
    """

    name: str | None = None
    labels: dict[str, str] | None = None
    auto_resume: bool | None = None
    idle_seconds: float | None = None
    ttl_seconds: float | None = None
    hard_ttl_seconds: float | None = None
    retention_seconds: float | None = None
    notes: dict[str, str] | None = None  # merged into the existing notes
    tier: Tier | None = None  # must equal the current tier


@dataclass(frozen=True, slots=True)
class Resize:
    """New resource limits. A limit of None is left unchanged."""

    cpu: float | None = None
    memory_mb: int | None = None


@dataclass(frozen=True, slots=True)
class ForkOptions:
    """How a fork is to differ from its source. `env` and `labels` are added to the source's."""

    name: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    ttl_seconds: float | None = None
    hard_ttl_seconds: float | None = None
    memory: bool | None = None  # whether to copy the source's processes; None copies them if possible
    paused: bool = False
    notes: dict[str, str] = field(default_factory=dict)

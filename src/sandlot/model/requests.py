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
    """An API's own values, which are not checked."""

    path: str
    directories: tuple[str, ...] = ()  # to make in it, parents first


@dataclass(frozen=True, slots=True)
class CreateRequest:
    """What a caller asks for, with its API's own defaults applied. None leaves it to the origin."""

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
    start: str = ""  # if the origin has no start command. An API's own line, and never a caller's.
    notes: dict[str, str] = field(default_factory=dict)
    clocks: Timers = field(default_factory=Timers)  # the lengths; the deadlines follow from them


@dataclass(frozen=True, slots=True)
class SandboxUpdate:
    """None leaves a thing as it is. A new length restarts its clock from now, and 0 turns it off."""

    name: str | None = None
    labels: dict[str, str] | None = None
    auto_resume: bool | None = None
    idle_seconds: float | None = None
    ttl_seconds: float | None = None
    hard_ttl_seconds: float | None = None
    retention_seconds: float | None = None
    notes: dict[str, str] | None = None  # added to those that it has
    tier: Tier | None = None  # only ever the one it has


@dataclass(frozen=True, slots=True)
class Resize:
    """None leaves a limit as it is."""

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
    memory: bool | None = None  # whether it has the source's processes. None is wherever it can.
    paused: bool = False
    notes: dict[str, str] = field(default_factory=dict)

"""Templates and their builds. The store keeps these as JSON, so a field added later needs a default."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal
from uuid import UUID

from sandlot.model.identity import Owner
from sandlot.model.images import Login
from sandlot.model.network import Policy, PolicyRequest
from sandlot.model.sandbox import Image, Limits
from sandlot.model.templates import Startup, Step

DEFAULT_TAG = "default"

Level = Literal["info", "warn", "error"]


@dataclass(frozen=True, slots=True)
class Recipe:
    """How to build a template.

    With no `image` or `template`, it starts from `base`. A limit of None is inherited from that source.
    """

    image: str = ""
    template: str = ""
    steps: tuple[Step, ...] = ()
    startup: Startup = field(default_factory=Startup)
    cpu: float | None = None
    memory_mb: int | None = None
    max_processes: int | None = None
    disk_mb: int | None = None
    runtime: str = ""
    shm_mb: int | None = None
    # Upper limits for a sandbox that is created through E2B's API
    max_cpu: int | None = None
    max_memory_mb: int | None = None


@dataclass(frozen=True, slots=True)
class BuildOutput:
    """The image and defaults that a build gives its sandboxes. None means the server's default."""

    image: Image
    startup: Startup = field(default_factory=Startup)
    limits: Limits | None = None
    disk_mb: int | None = None
    network: Policy | None = None


class BuildState(StrEnum):
    WAITING = "waiting"  # reserved, with no recipe submitted yet
    BUILDING = "building"
    READY = "ready"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True, slots=True)
class Failure:
    code: str
    message: str
    step: int | None = None  # counted from 1; step 0 fetches the source image


@dataclass(frozen=True, slots=True)
class Build:
    id: UUID
    owner: Owner
    template_id: UUID
    tags: tuple[str, ...]  # moved to this build when it is ready
    created_at: float
    state: BuildState = BuildState.WAITING
    recipe: Recipe = field(default_factory=Recipe)
    product: BuildOutput | None = None
    failure: Failure | None = None
    ended_at: float | None = None


@dataclass(frozen=True, slots=True)
class LogEntry:
    at: float
    level: Level
    step: int | None
    message: str


@dataclass(frozen=True, slots=True)
class Template:
    id: UUID
    owner: Owner
    name: str
    created_at: float
    updated_at: float
    tags: dict[str, UUID] = field(default_factory=dict)  # each names a ready build
    pool_size: int = 0  # warm sandboxes of the default tag
    description: str = ""
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class BuildRequest:
    """A recipe, with the options for one build of it."""

    recipe: Recipe
    login: Login | None = None  # this or `credential` logs in to the registry of the recipe's image
    credential: str | None = None
    network: PolicyRequest = field(default_factory=PolicyRequest)  # for the template's sandboxes
    build_network: PolicyRequest = field(default_factory=PolicyRequest)
    force: bool = False


@dataclass(frozen=True, slots=True)
class TemplateUpdate:
    """Changes to a template. A field of None is left unchanged."""

    pool_size: int | None = None
    description: str | None = None
    labels: dict[str, str] | None = None

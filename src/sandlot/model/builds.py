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
    """With neither an image nor a template it starts from `base`. None leaves a default to that source."""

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
    # The most that a create through E2B's API may ask for
    max_cpu: int | None = None
    max_memory_mb: int | None = None


@dataclass(frozen=True, slots=True)
class BuildOutput:
    """What a build gives the sandboxes that start from it. None leaves it to the server."""

    image: Image
    startup: Startup = field(default_factory=Startup)
    limits: Limits | None = None
    disk_mb: int | None = None
    network: Policy | None = None


class BuildState(StrEnum):
    WAITING = "waiting"  # for its recipe
    BUILDING = "building"
    READY = "ready"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True, slots=True)
class Failure:
    code: str
    message: str
    step: int | None = None  # from 1; 0 is getting the image to start from


@dataclass(frozen=True, slots=True)
class Build:
    id: UUID
    owner: Owner
    template_id: UUID
    tags: tuple[str, ...]  # that it takes when it is ready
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
    """A recipe, and what else one build of it is told."""

    recipe: Recipe
    login: Login | None = None  # for the recipe's image, as is `credential`
    credential: str | None = None
    network: PolicyRequest = field(default_factory=PolicyRequest)  # of its sandboxes
    build_network: PolicyRequest = field(default_factory=PolicyRequest)
    force: bool = False


@dataclass(frozen=True, slots=True)
class TemplateUpdate:
    """None leaves a thing as it is."""

    pool_size: int | None = None
    description: str | None = None
    labels: dict[str, str] | None = None

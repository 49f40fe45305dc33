"""What a sandbox is made from, what is known of it, and listing them."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Literal, TypedDict

from pydantic import Field

from sandlot.sdk.arguments import Argument, Duration, Environment, RemotePath
from sandlot.sdk.images import RegistryLogin
from sandlot.sdk.network import NetworkInfo, NetworkOptions
from sandlot.sdk.ports import Exposure, PreviewOptions
from sandlot.sdk.provisioning import Provisioning, RepositoryOptions, ScriptOptions
from sandlot.sdk.schemas import Owner, Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async
from sandlot.sdk.volumes import Mount, MountOptions

Tier = Literal["ephemeral", "persistent"]

_PAGE = 500


class ExternalIds(TypedDict, total=False):
    user_id: str
    project_id: str
    workspace_id: str


class MainOptions(TypedDict, total=False):
    open_stdin: bool
    terminal: bool
    auto_remove: bool  # delete the sandbox when it stops


class UpdateOptions(TypedDict, total=False):
    """A clock's length of 0 turns it off. None is the same as left out."""

    name: str | None
    labels: dict[str, str] | None
    auto_resume: bool | None
    auto_stop_minutes: Duration | None
    ttl_seconds: Duration | None
    hard_ttl_seconds: Duration | None


class CreateOptions(UpdateOptions, total=False):
    id: str | None  # of a softly deleted sandbox, to take up its disk again
    template: str | None
    image: str | None
    registry: RegistryLogin | None
    snapshot: str | None
    tier: Tier | None
    external: ExternalIds | None
    env: Environment | None
    user: str | None
    workdir: RemotePath | None
    cpu: float | None
    memory_mb: int | None
    memory_high: str | None
    shm_mb: int | None  # the size of /dev/shm
    disk_gb: float | None
    max_processes: int | None
    policy: str | None
    network: NetworkOptions | None
    previews: PreviewOptions | None
    main: Sequence[Argument] | None  # run at each start; the sandbox stops when it ends
    main_options: MainOptions | None
    mounts: Sequence[MountOptions] | None
    credentials: Sequence[str] | None  # by name or id
    repositories: Sequence[str | RepositoryOptions] | None
    scripts: Sequence[str | ScriptOptions] | None
    provisioning_timeout_seconds: Duration | None
    wait: bool | None  # False returns it while it is still `creating`
    keep_failed: bool | None  # leave one that fails, to be looked into


class External(Schema):
    user_id: str
    project_id: str
    workspace_id: str


class Diagnostic(Schema):
    reason: str
    message: str
    recommendation: str


class MainInfo(Schema):
    open_stdin: bool
    terminal: bool
    auto_remove: bool


class Step(Schema):
    at: datetime
    state: str
    event: str
    reason: str
    actor: str


class SandboxInfo(Schema):
    id: str
    name: str
    state: str  # creating, running, paused, stopped, failed or deleting
    reason: str
    hibernated: bool = False  # it is paused, with its memory on disk
    diagnostic: Diagnostic | None
    owner: Owner
    external: External
    labels: dict[str, str]

    template: str
    image: str
    image_digest: str
    snapshot: str
    isolation: str
    watched_limits: list[str] = Field([])  # kept by a watcher, since the kernel cannot on that host
    user: str
    workdir: str
    tier: str
    disk_gb: float
    cpu: float
    memory_mb: int
    memory_high_mb: int | None
    shm_mb: int | None = None
    max_processes: int | None  # None on Kubernetes, which has no such limit for one Pod
    network: NetworkInfo
    previews: Exposure
    mounts: list[Mount]
    provisioning: Provisioning
    main: list[str]
    main_options: MainInfo | None = None
    exit_code: int | None  # of the main command, once that has ended

    auto_resume: bool
    auto_stop_minutes: float
    ttl_seconds: float
    hard_ttl_seconds: float
    soft_deadline: datetime | None  # when it is paused
    deadline: datetime | None  # when it is deleted
    keepalive_until: datetime | None

    created_at: datetime
    started_at: datetime | None
    stopped_at: datetime | None
    last_activity_at: datetime
    timeline: list[Step] | None = None  # only `connect` and `reload` bring it


class Sandboxes(Resource[M]):
    @sync_or_async
    async def list(
        self,
        *,
        states: Sequence[str] = (),
        tier: Tier | None = None,
        template: str | None = None,
        labels: Mapping[str, str] | None = None,
        external_user_id: str | None = None,
        external_project_id: str | None = None,
        everyone: bool = False,
        limit: int | None = None,
    ) -> list[SandboxInfo]:
        """Newest first, through all pages. `everyone` is for the operator."""
        filters = {
            "state": states,
            "tier": tier,
            "template": template,
            "label": [f"{name}={value}" for name, value in (labels or {}).items()],
            "external_user_id": external_user_id,
            "external_project_id": external_project_id,
            "all": everyone,
        }
        found: list[SandboxInfo] = []
        cursor = None
        while True:
            size = _PAGE if limit is None else min(_PAGE, limit - len(found))
            params = {**filters, "limit": size, "cursor": cursor}
            page, headers = await self._http.fetch("GET", self._path, params=params)
            found += parse(list[SandboxInfo], page)
            if not (cursor := headers.get("x-next-cursor")) or len(found) == limit:
                return found

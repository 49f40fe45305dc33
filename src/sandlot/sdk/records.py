"""Sandbox options, the sandbox record, and listing."""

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
"""The kind of sandbox. An ephemeral sandbox has a default hard TTL, and a persistent one has none."""

_PAGE = 500


class ExternalIds(TypedDict, total=False):
    """Your own ids for a sandbox's user, project and workspace.

    Attributes:
        user_id: Your id for the user.
        project_id: Your id for the project.
        workspace_id: Your id for the workspace.
    """

    user_id: str
    project_id: str
    workspace_id: str


class MainOptions(TypedDict, total=False):
    """Options for a sandbox's main command.

    Attributes:
        open_stdin: Keep its standard input open.
        terminal: Run it on a terminal.
        auto_remove: Delete the sandbox whenever it stops.
    """

    open_stdin: bool
    terminal: bool
    auto_remove: bool


class UpdateOptions(TypedDict, total=False):
    """The changeable fields of a sandbox. 0 disables a timer, and None is the same as omitted.

    Attributes:
        name: A unique name of lowercase letters, digits and hyphens.
        labels: Your own metadata: up to 64 names and values.
        auto_resume: Resume or start the sandbox when a command, file or preview is requested.
        auto_stop_minutes: Stop the sandbox after this many idle minutes.
        ttl_seconds: Pause the sandbox after this many seconds.
        hard_ttl_seconds: Delete the sandbox after this many seconds.
    """

    name: str | None
    labels: dict[str, str] | None
    auto_resume: bool | None
    auto_stop_minutes: Duration | None
    ttl_seconds: Duration | None
    hard_ttl_seconds: Duration | None


class CreateOptions(UpdateOptions, total=False):
    """Options for a new sandbox. Give at most one of `template`, `image` and `snapshot`.

    The defaults below are the server's own, which the operator or the template may change.

    Attributes:
        id: The id of a sandbox deleted with `keep_disk=True`, to reuse its disk.
        template: The template to start from. Default: `base`.
        image: The OCI image to start from. It is pulled if needed.
        registry: The login for a private `image`.
        snapshot: The name or id of the snapshot to start from.
        tier: `ephemeral` (the default) or `persistent`.
        external: Your own ids for its user, project and workspace.
        env: Environment variables for every command, under 128 KiB in total.
        user: The default user for commands and files.
        workdir: The default working directory. In `base` it is `/workspace`.
        cpu: The CPU limit, in cores. Default: 2.
        memory_mb: The memory limit, in MiB. Default: 2048.
        memory_high: Throttle above this much memory, such as `"1Gi"`. Needs cgroup v2.
        shm_mb: The size of `/dev/shm`, in MiB. It counts toward `memory_mb`.
        disk_gb: The disk size, in GiB. Default: 5.
        max_processes: The limit on processes and threads. Default: 1024.
        policy: The named egress policy to start from.
        network: Egress rules, which override those of `policy`.
        previews: Which ports have a preview, and who may visit.
        main: A program and its arguments, run at each start. The sandbox stops when it exits.
        main_options: Options for `main`.
        mounts: Volumes and host directories to mount.
        credentials: Names or ids of stored credentials to provide.
        repositories: Git repositories to clone, as URLs or with options. Up to 64.
        scripts: Scripts to run after the clones. Up to 64.
        provisioning_timeout_seconds: The time limit for all clones and scripts. Default: 600. At most one
            day.
        wait: If False, return while the sandbox is still `creating`. See `Sandbox.wait`.
        keep_failed: Keep a sandbox that fails, for debugging.
    """

    id: str | None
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
    shm_mb: int | None
    disk_gb: float | None
    max_processes: int | None
    policy: str | None
    network: NetworkOptions | None
    previews: PreviewOptions | None
    main: Sequence[Argument] | None
    main_options: MainOptions | None
    mounts: Sequence[MountOptions] | None
    credentials: Sequence[str] | None
    repositories: Sequence[str | RepositoryOptions] | None
    scripts: Sequence[str | ScriptOptions] | None
    provisioning_timeout_seconds: Duration | None
    wait: bool | None
    keep_failed: bool | None


class External(Schema):
    """Your own ids for a sandbox. An id that was not given is empty.

    Attributes:
        user_id: Your id for the user.
        project_id: Your id for the project.
        workspace_id: Your id for the workspace.
    """

    user_id: str
    project_id: str
    workspace_id: str


class Diagnostic(Schema):
    """Why a sandbox failed.

    Attributes:
        reason: A machine-readable reason, such as `script_failed`.
        message: What happened.
        recommendation: What to do next.
    """

    reason: str
    message: str
    recommendation: str


class MainInfo(Schema):
    """The options of a sandbox's main command.

    Attributes:
        open_stdin: Keep its standard input open.
        terminal: Run it on a terminal.
        auto_remove: Delete the sandbox whenever it stops.
    """

    open_stdin: bool
    terminal: bool
    auto_remove: bool


class Step(Schema):
    """One entry of a sandbox's timeline.

    Attributes:
        at: When it happened.
        state: The sandbox's state afterwards.
        event: What happened.
        reason: Why it happened.
        actor: Who caused it.
    """

    at: datetime
    state: str
    event: str
    reason: str
    actor: str


class SandboxInfo(Schema):
    """A sandbox's record.

    Attributes:
        id: The sandbox's id.
        name: Its name.
        state: `creating`, `running`, `paused`, `stopped`, `failed` or `deleting`.
        reason: Why it is in this state.
        hibernated: Whether it is paused with its memory on disk.
        diagnostic: Why it failed, or None.
        owner: The tenant that owns it.
        external: Your own ids for its user, project and workspace.
        labels: Your own metadata, as names and values.
        template: The template that it started from, or empty.
        image: The image that it started from, or empty.
        image_digest: The digest of its image.
        snapshot: The snapshot that it started from, or empty.
        isolation: How it is isolated from the host.
        watched_limits: The limits that are enforced by polling, because the kernel cannot enforce them on
            this host.
        user: The default user.
        workdir: The default working directory.
        tier: `ephemeral` or `persistent`.
        disk_gb: The disk size, in GiB.
        cpu: The CPU limit, in cores.
        memory_mb: The memory limit, in MiB.
        memory_high_mb: The memory throttling threshold in MiB, or None.
        shm_mb: The size of `/dev/shm`, in MiB. It counts toward `memory_mb`.
        max_processes: The limit on processes and threads. None on Kubernetes, which has no per-Pod limit.
        network: Its egress policy.
        previews: Its preview settings.
        mounts: Its volumes and host directories.
        provisioning: Its credentials, repositories and scripts.
        main: The main command, or empty.
        main_options: The main command's options, or None.
        exit_code: The main command's exit code, once it has ended.
        auto_resume: Resume or start the sandbox when a command, file or preview is requested.
        auto_stop_minutes: Stop the sandbox after this many idle minutes.
        ttl_seconds: Pause the sandbox after this many seconds.
        hard_ttl_seconds: Delete the sandbox after this many seconds.
        soft_deadline: When it will be paused, or None.
        deadline: When it will be deleted, or None.
        keepalive_until: Until when the idle timeout is suspended, or None.
        created_at: When it was created.
        started_at: When it last started, or None.
        stopped_at: When it last stopped, or None.
        last_activity_at: When it was last used.
        timeline: Its state changes. Only `connect` and `reload` fetch this.
    """

    id: str
    name: str
    state: str
    reason: str
    hibernated: bool = False
    diagnostic: Diagnostic | None
    owner: Owner
    external: External
    labels: dict[str, str]

    template: str
    image: str
    image_digest: str
    snapshot: str
    isolation: str
    watched_limits: list[str] = Field([])
    user: str
    workdir: str
    tier: str
    disk_gb: float
    cpu: float
    memory_mb: int
    memory_high_mb: int | None
    shm_mb: int | None = None
    max_processes: int | None
    network: NetworkInfo
    previews: Exposure
    mounts: list[Mount]
    provisioning: Provisioning
    main: list[str]
    main_options: MainInfo | None = None
    exit_code: int | None

    auto_resume: bool
    auto_stop_minutes: float
    ttl_seconds: float
    hard_ttl_seconds: float
    soft_deadline: datetime | None
    deadline: datetime | None
    keepalive_until: datetime | None

    created_at: datetime
    started_at: datetime | None
    stopped_at: datetime | None
    last_activity_at: datetime
    timeline: list[Step] | None = None


class Sandboxes(Resource[M]):
    """Lists sandboxes. To create or use one, see `Sandbox`."""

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
        """List your sandboxes, newest first. All pages are fetched.

        Args:
            states: Only those in one of these states.
            tier: Only those of this tier.
            template: Only those from this template.
            labels: Only those with all of these labels.
            external_user_id: Only those of this external user.
            external_project_id: Only those of this external project.
            everyone: List those of all tenants. Operator only.
            limit: The maximum number to return. Default: all.
        """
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

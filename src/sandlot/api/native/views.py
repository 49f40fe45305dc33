"""A sandbox as this API shows it. Its `env` is never shown."""

from typing import Self

from pydantic import BaseModel, Field

from sandlot.api.native.formats import SandboxId, Timestamp
from sandlot.api.native.fractional_numbers import Amount
from sandlot.api.native.network import NetworkView
from sandlot.api.native.ports import ExposureView
from sandlot.api.native.provisioning import ProvisioningView
from sandlot.api.native.volumes import MountView
from sandlot.core.service import Core
from sandlot.model.identity import Owner
from sandlot.model.sandbox import Diagnostic, External, Sandbox, State, Tier
from sandlot.model.templates import MainOptions


class SandboxView(BaseModel):
    id: SandboxId
    name: str
    state: State
    reason: str = Field(description="Why the sandbox entered its current state.")
    diagnostic: Diagnostic | None
    owner: Owner
    external: External
    labels: dict[str, str]
    annotations: dict[str, str] = Field(description="Cella's name for `labels`.")

    template: str
    image: str
    image_digest: str
    snapshot: str
    isolation: str = Field(description="The runtime that it runs on, such as `runc` or `runsc`.")
    watched_limits: list[str] = Field([], description="Limits enforced by polling, not by the kernel.")
    hibernated: bool = Field(description="Whether the sandbox is paused with its memory on disk.")
    user: str
    workdir: str
    tier: Tier
    disk_gb: Amount
    cpu: Amount
    cpu_milli: int
    memory_mb: int
    memory_high_mb: int | None
    shm_mb: int = Field(description="The size of /dev/shm, whose files count toward `memory_mb`.")
    max_processes: int
    network: NetworkView
    previews: ExposureView
    mounts: list[MountView]
    provisioning: ProvisioningView
    main: list[str]
    main_options: MainOptions | None
    exit_code: int | None = Field(description="The main command's exit code, once it has exited.")

    auto_resume: bool
    auto_stop_minutes: Amount
    ttl_seconds: Amount
    hard_ttl_seconds: Amount
    soft_deadline: Timestamp | None = Field(description="When the sandbox will be paused.")
    deadline: Timestamp | None = Field(description="When the sandbox will be deleted.")
    keepalive_until: Timestamp | None

    created_at: Timestamp
    started_at: Timestamp | None
    stopped_at: Timestamp | None
    last_activity_at: Timestamp

    @classmethod
    def from_record(cls, core: Core, sandbox: Sandbox, **more: object) -> Self:
        spec, limits, clocks = sandbox.spec, sandbox.spec.limits, sandbox.clocks
        return cls(
            id=sandbox.id,
            name=sandbox.name,
            state=sandbox.state,
            reason=sandbox.reason,
            diagnostic=sandbox.diagnostic,
            owner=sandbox.owner,
            external=sandbox.external,
            labels=spec.labels,
            annotations=spec.labels,
            template=spec.template,
            image=spec.image_reference,
            image_digest=spec.image.digest,
            snapshot=spec.snapshot,
            isolation=core.server.isolation(sandbox),
            hibernated=sandbox.hibernated,
            watched_limits=list(core.server.watched_limits),
            user=spec.user,
            workdir=spec.workdir,
            tier=spec.tier,
            disk_gb=spec.disk_mb / 1024,
            cpu=limits.cpu,
            cpu_milli=round(limits.cpu * 1000),
            memory_mb=limits.memory_mb,
            memory_high_mb=limits.memory_high_mb,
            shm_mb=limits.shm_size_mb,
            max_processes=limits.max_processes,
            network=NetworkView.from_record(spec.network),
            previews=ExposureView.from_record(spec.exposure),
            mounts=[MountView.from_record(mount) for mount in spec.mounts],
            provisioning=ProvisioningView.from_record(spec.provisioning),
            main=list(spec.startup.main),
            main_options=spec.startup.main_options,
            exit_code=sandbox.exit_code,
            auto_resume=spec.auto_resume,
            auto_stop_minutes=clocks.idle_seconds / 60,
            ttl_seconds=clocks.ttl_seconds,
            hard_ttl_seconds=clocks.hard_ttl_seconds,
            soft_deadline=clocks.soft_deadline,
            deadline=clocks.hard_deadline,
            keepalive_until=clocks.keepalive_until,
            created_at=sandbox.created_at,
            started_at=sandbox.started_at,
            stopped_at=sandbox.stopped_at,
            last_activity_at=sandbox.active_at,
            **more,
        )


class Step(BaseModel):
    at: Timestamp
    state: State
    event: str
    reason: str
    actor: str


class SandboxDetail(SandboxView):
    timeline: list[Step] = Field(description="Recent state changes, oldest first.")

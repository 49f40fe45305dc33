"""Turns a create request into a new sandbox's record: validates it and fills in the defaults."""

from dataclasses import dataclass, replace

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.images.service import Templates
from sandlot.core.limits import check_disk_size, check_limits, default_disk_mb, default_limits
from sandlot.core.network.egress import EgressPolicies
from sandlot.core.network.previews import check_preview_config
from sandlot.core.pools.pool import new_machine_name
from sandlot.core.provisioning.service import Provisioner
from sandlot.core.sandboxes import deadlines
from sandlot.core.sandboxes.origins import SandboxOrigin
from sandlot.core.sandboxes.startup_commands import check_startup
from sandlot.core.storage.snapshots import Snapshots
from sandlot.core.storage.volumes import Volumes
from sandlot.model import ids, validation
from sandlot.model.errors import Invalid
from sandlot.model.identity import OPERATOR, Caller, Scope
from sandlot.model.network import PolicyRequest
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import Limits, Sandbox, Spec, State


@dataclass(frozen=True, slots=True)
class ResolvedCreate:
    sandbox: Sandbox
    create_request: CreateRequest
    origin: SandboxOrigin


class CreateResolver:
    def __init__(
        self,
        context: Context,
        templates: Templates,
        snapshots: Snapshots,
        network: EgressPolicies,
        volumes: Volumes,
        provisioner: Provisioner,
    ) -> None:
        self._context = context
        self._templates = templates
        self._snapshots = snapshots
        self._network = network
        self._volumes = volumes
        self._provisioner = provisioner

    async def resolve(
        self, caller: Caller, create_request: CreateRequest, origin: SandboxOrigin | None = None
    ) -> ResolvedCreate:
        now = self._context.now()
        if create_request.main:
            validation.require_scope(caller, Scope.EXEC)
        if create_request.name is not None:
            validation.check_name(create_request.name)
        validation.check_external(create_request.external)
        deadlines.check_timers(create_request.clocks, create_request.tier)
        origin = origin or await self._resolve_origin(caller, create_request)
        spec = await self._build_spec(caller, create_request, origin)
        self._check_spec(spec)
        self._check_backend(caller, create_request, spec)
        sandbox = Sandbox(
            id=create_request.id or ids.new_id(),
            name=create_request.name or ids.new_name(),
            owner=caller.owner,
            machine=new_machine_name(),
            spec=spec,
            state=State.CREATING,
            clocks=deadlines.reset_ttls(create_request.clocks, now),
            created_at=now,
            updated_at=now,
            active_at=now,
            external=create_request.external,
        )
        return ResolvedCreate(sandbox, create_request, origin)

    async def _resolve_origin(self, caller: Caller, create_request: CreateRequest) -> SandboxOrigin:
        named = [name for name in ("template", "image", "snapshot") if getattr(create_request, name)]
        if len(named) > 1:
            raise Invalid(f"a sandbox can have only one source, not {' and '.join(named)}.", field=named[-1])
        if create_request.snapshot:
            return await self._snapshots.resolve_origin(caller, create_request.snapshot)
        return await self._templates.resolve_origin(caller, create_request.template, create_request.image)

    async def _build_spec(self, caller: Caller, create_request: CreateRequest, origin: SandboxOrigin) -> Spec:
        settings = self._context.settings
        requested = {name: getattr(create_request, name) for name in Limits.__dataclass_fields__}
        requested = {name: value for name, value in requested.items() if value is not None}
        disk_mb = origin.disk_mb or default_disk_mb(settings)
        if origin.disk and create_request.disk_mb not in (None, disk_mb):
            raise Invalid(
                f"the snapshot's disk has {disk_mb / 1024:g} GiB. Leave disk_gb out.", field="disk_gb"
            )
        if (
            origin.memory_copied
            and origin.startup.main
            and create_request.main not in ((), origin.startup.main)
        ):
            raise Invalid("the snapshot's own main command keeps running. Leave main out.", field="main")
        if (
            origin.memory_copied
            and origin.limits
            and create_request.shm_mb not in (None, origin.limits.shm_size_mb)
        ):
            raise Invalid("a copy with memory keeps its /dev/shm. Leave shm_mb out.", field="shm_mb")
        inherited = origin.network if create_request.network == PolicyRequest() else None
        startup = replace(
            origin.startup, main_options=create_request.main_options or origin.startup.main_options
        )
        return Spec(
            template=origin.template,
            image=origin.image,
            image_reference=origin.image_reference,
            snapshot=origin.snapshot,
            memory_copied=origin.memory_copied,
            tier=create_request.tier,
            disk_mb=disk_mb if create_request.disk_mb is None else create_request.disk_mb,
            limits=replace(origin.limits or default_limits(settings), **requested),
            user=create_request.user or origin.user or origin.image.user,
            workdir=create_request.workdir or origin.workdir or origin.image.workdir,
            env=origin.env | create_request.env,
            labels=create_request.labels,
            notes=create_request.notes,
            auto_resume=create_request.auto_resume,
            network=inherited or await self._network.resolve(caller, create_request.network),
            exposure=create_request.exposure,
            mounts=await self._volumes.resolve(caller, create_request.mounts),
            provisioning=await self._provisioner.resolve(caller, create_request.provisioning),
            startup=replace(
                startup, start=startup.start or create_request.start, main=create_request.main or startup.main
            ),
        )

    def _check_spec(self, spec: Spec) -> None:
        settings = self._context.settings
        check_disk_size(spec.disk_mb, settings)
        check_limits(spec.limits, settings)
        if spec.user:  # like workdir, empty until the image has been pulled
            validation.check_user(spec.user)
        if spec.workdir:
            validation.check_path("workdir", spec.workdir)
            if not spec.workdir.startswith("/"):
                raise Invalid("workdir must be an absolute path, such as /workspace.", field="workdir")
        validation.check_environment(spec.env)
        validation.check_labels(spec.labels)
        check_preview_config(spec.exposure, settings)
        check_startup(spec.startup)

    def _check_backend(self, caller: Caller, create_request: CreateRequest, spec: Spec) -> None:
        backend = self._context.backend
        backend.check_spec(spec, privileged=caller.owner == OPERATOR)
        if create_request.max_processes is not None:
            backend.require_capability(Capability.PROCESS_LIMIT)
        if create_request.home:
            backend.require_capability(Capability.USERS)

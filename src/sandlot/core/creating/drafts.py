"""From what a caller asks for to the record of a new sandbox: checked, and with every default filled in."""

from dataclasses import dataclass, field, replace
from uuid import UUID

from sandlot.backends.interface import Capability
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.creating.homes import Home
from sandlot.core.creating.origins import Origin, default_disk_mb, default_limits
from sandlot.core.creating.pool import new_machine
from sandlot.core.creating.startups import check_startup
from sandlot.core.lifetimes import clocks
from sandlot.core.provision.provisioning import Provisioner
from sandlot.core.storage.snapshots import Snapshots
from sandlot.core.storage.volumes import Volumes
from sandlot.core.templating.templates import Templates
from sandlot.core.traffic.network import Network
from sandlot.core.traffic.previews import check_exposure
from sandlot.model import ids
from sandlot.model.errors import Invalid
from sandlot.model.identity import OPERATOR, Caller, Scope
from sandlot.model.images import ImageRequest
from sandlot.model.network import PolicyRequest
from sandlot.model.ports import Exposure
from sandlot.model.provisioning import Provisioning
from sandlot.model.sandbox import Clocks, External, Limits, Sandbox, Spec, State, Tier
from sandlot.model.templates import MainOptions
from sandlot.model.volumes import Mount


@dataclass(frozen=True, slots=True)
class Order:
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
    home: Home | None = None
    env: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    external: External = field(default_factory=External)
    auto_resume: bool = False
    network: PolicyRequest = field(default_factory=PolicyRequest)
    exposure: Exposure = field(default_factory=Exposure)
    mounts: tuple[Mount, ...] = ()
    provisioning: Provisioning = field(default_factory=Provisioning)
    main: tuple[str, ...] = ()  # the sandbox stops when this ends
    main_options: MainOptions | None = None
    start: str = ""  # if the origin has no start command. An API's own line, and never a caller's.
    notes: dict[str, str] = field(default_factory=dict)
    clocks: Clocks = field(default_factory=Clocks)  # the lengths; the deadlines follow from them


@dataclass(frozen=True, slots=True)
class Draft:
    sandbox: Sandbox
    order: Order
    origin: Origin


class Drafts:
    def __init__(
        self,
        context: Context,
        templates: Templates,
        snapshots: Snapshots,
        network: Network,
        volumes: Volumes,
        provisioner: Provisioner,
    ) -> None:
        self._context = context
        self._templates = templates
        self._snapshots = snapshots
        self._network = network
        self._volumes = volumes
        self._provisioner = provisioner

    async def draft(self, caller: Caller, order: Order, origin: Origin | None = None) -> Draft:
        now = self._context.now()
        if order.main:
            rules.permit(caller, Scope.EXEC)
        if order.name is not None:
            rules.name(order.name)
        rules.external(order.external)
        clocks.check(order.clocks, order.tier)
        origin = origin or await self._origin(caller, order)
        spec = await self._spec(caller, order, origin)
        self._check(spec)
        self._check_backend(caller, order, spec)
        sandbox = Sandbox(
            id=order.id or ids.new_id(),
            name=order.name or ids.new_name(),
            owner=caller.owner,
            machine=new_machine(),
            spec=spec,
            state=State.CREATING,
            clocks=clocks.restart(order.clocks, now),
            created_at=now,
            updated_at=now,
            active_at=now,
            external=order.external,
        )
        return Draft(sandbox, order, origin)

    async def _origin(self, caller: Caller, order: Order) -> Origin:
        named = [name for name in ("template", "image", "snapshot") if getattr(order, name)]
        if len(named) > 1:
            raise Invalid(f"a sandbox starts from one thing, not {' and '.join(named)}.", field=named[-1])
        if order.snapshot:
            return await self._snapshots.origin(caller, order.snapshot)
        return await self._templates.origin(caller, order.template, order.image)

    async def _spec(self, caller: Caller, order: Order, origin: Origin) -> Spec:
        settings = self._context.settings
        asked = {name: getattr(order, name) for name in Limits.__dataclass_fields__}
        asked = {name: value for name, value in asked.items() if value is not None}
        disk_mb = origin.disk_mb or default_disk_mb(settings)
        if origin.disk and order.disk_mb not in (None, disk_mb):
            raise Invalid(
                f"the snapshot's disk has {disk_mb / 1024:g} GiB. Leave disk_gb out.", field="disk_gb"
            )
        if origin.memory_copied and origin.startup.main and order.main not in ((), origin.startup.main):
            raise Invalid("the snapshot's own main command goes on running. Leave main out.", field="main")
        if origin.memory_copied and origin.limits and order.shm_mb not in (None, origin.limits.shm_size_mb):
            raise Invalid("a copy with memory keeps its /dev/shm. Leave shm_mb out.", field="shm_mb")
        inherited = origin.network if order.network == PolicyRequest() else None
        startup = replace(origin.startup, main_options=order.main_options or origin.startup.main_options)
        return Spec(
            template=origin.template,
            image=origin.image,
            image_reference=origin.image_reference,
            snapshot=origin.snapshot,
            memory_copied=origin.memory_copied,
            tier=order.tier,
            disk_mb=disk_mb if order.disk_mb is None else order.disk_mb,
            limits=replace(origin.limits or default_limits(settings), **asked),
            user=order.user or origin.user or origin.image.user,
            workdir=order.workdir or origin.workdir or origin.image.workdir,
            env=origin.env | order.env,
            labels=order.labels,
            notes=order.notes,
            auto_resume=order.auto_resume,
            network=inherited or await self._network.resolve(caller, order.network),
            exposure=order.exposure,
            mounts=await self._volumes.resolve(caller, order.mounts),
            provisioning=await self._provisioner.resolve(caller, order.provisioning),
            startup=replace(startup, start=startup.start or order.start, main=order.main or startup.main),
        )

    def _check(self, spec: Spec) -> None:
        settings = self._context.settings
        rules.disk(spec.disk_mb, settings)
        rules.limits(spec.limits, settings)
        if spec.user:  # like workdir, it is empty until an image that has yet to be pulled says
            rules.user(spec.user)
        if spec.workdir:
            rules.path("workdir", spec.workdir)
            if not spec.workdir.startswith("/"):
                raise Invalid("workdir must be an absolute path, such as /workspace.", field="workdir")
        rules.environment(spec.env)
        rules.labels(spec.labels)
        check_exposure(spec.exposure, settings)
        check_startup(spec.startup)

    def _check_backend(self, caller: Caller, order: Order, spec: Spec) -> None:
        backend = self._context.backend
        backend.check_spec(spec, privileged=caller.owner == OPERATOR)
        if order.max_processes is not None:
            backend.need(Capability.PROCESS_LIMIT)
        if order.home:
            backend.need(Capability.USERS)

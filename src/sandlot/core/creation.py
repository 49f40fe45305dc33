"""How a sandbox comes to be: claimed from the pool, started cold, or put back on a kept disk."""

import hmac
import json
from contextlib import AsyncExitStack
from dataclasses import asdict, dataclass, field, replace
from uuid import UUID

from sandlot.core import clocks, rules
from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.core.lifecycle import Lifecycle
from sandlot.core.network import Network
from sandlot.core.pool import Pool, new_machine
from sandlot.core.previews import check_exposure
from sandlot.core.records import Records
from sandlot.core.sealing import derive_key
from sandlot.model import ids
from sandlot.model.errors import Conflict, Invalid, SandlotError
from sandlot.model.guest import Place
from sandlot.model.identity import Caller, Scope
from sandlot.model.network import PolicyRequest
from sandlot.model.ports import Exposure
from sandlot.model.sandbox import Clocks, External, Limits, Receipt, Sandbox, Spec, State, Tier
from sandlot.settings.schema import Settings


@dataclass(frozen=True, slots=True)
class Order:
    """What a caller asks for, with its API's own defaults applied. None leaves it to the server."""

    id: UUID | None = None
    name: str | None = None
    template: str | None = None
    tier: Tier = Tier.EPHEMERAL
    disk_mb: int | None = None
    cpu: float | None = None
    memory_mb: int | None = None
    memory_high_mb: int | None = None
    max_processes: int | None = None
    user: str | None = None
    workdir: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    external: External = field(default_factory=External)
    auto_resume: bool = False
    network: PolicyRequest = field(default_factory=PolicyRequest)
    exposure: Exposure = field(default_factory=Exposure)
    clocks: Clocks = field(default_factory=Clocks)  # the lengths; the deadlines follow from them


def default_limits(settings: Settings) -> Limits:
    return Limits(
        min(settings.default_cpu, settings.max_cpu),
        min(settings.default_memory_mb, settings.max_memory_mb),
        min(settings.default_max_processes, settings.max_processes),
    )


def default_disk_mb(settings: Settings) -> int:
    return round(min(settings.default_disk_gb, settings.max_disk_gb) * 1024)


class Creation:
    def __init__(
        self,
        context: Context,
        records: Records,
        admission: Admission,
        pool: Pool,
        lifecycle: Lifecycle,
        network: Network,
    ) -> None:
        self._context = context
        self._store = context.store
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._pool = pool
        self._lifecycle = lifecycle
        self._network = network

    async def create(self, caller: Caller, order: Order, idempotency_key: str | None = None) -> Sandbox:
        """Returns it running. A failed create leaves nothing behind, and an abandoned one ends whole."""
        rules.permit(caller, Scope.WRITE)
        sandbox = await self._draft(caller, order)
        if idempotency_key is None:
            return await self._context.tasks.shield(self._create(sandbox, order))
        rules.text("Idempotency-Key", idempotency_key, 256)
        asked = json.dumps(asdict(order), sort_keys=True, default=str).encode()
        # Keyed, because an order may hold secrets that could be guessed from a plain hash.
        fingerprint = hmac.digest(derive_key(self._context.settings, "receipts"), asked, "sha256").hex()
        sandbox = replace(sandbox, receipt=Receipt(idempotency_key, fingerprint))
        return await self._context.tasks.shield(self._create_once(sandbox, order))

    async def _draft(self, caller: Caller, order: Order) -> Sandbox:
        settings, now = self._context.settings, self._context.now()
        template = order.template or "base"
        image = self._backend.image(template)
        given = {name: getattr(order, name) for name in Limits.__dataclass_fields__}
        limits = replace(
            default_limits(settings), **{name: value for name, value in given.items() if value is not None}
        )
        spec = Spec(
            template=template,
            image=image,
            tier=order.tier,
            disk_mb=default_disk_mb(settings) if order.disk_mb is None else order.disk_mb,
            limits=limits,
            user=order.user or image.user,
            workdir=order.workdir or image.workdir,
            env=order.env,
            labels=order.labels,
            auto_resume=order.auto_resume,
            network=await self._network.resolve(caller, order.network),
            exposure=order.exposure,
        )
        if order.name is not None:
            rules.name(order.name)
        rules.disk(spec.disk_mb, settings)
        rules.limits(limits, settings)
        rules.user(spec.user)
        rules.path("workdir", spec.workdir)
        if not spec.workdir.startswith("/"):
            raise Invalid("workdir must be an absolute path, such as /workspace.", field="workdir")
        rules.environment(spec.env)
        rules.labels(spec.labels)
        rules.external(order.external)
        clocks.check(order.clocks, order.tier)
        check_exposure(order.exposure, settings)
        self._backend.check(limits)
        return Sandbox(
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

    async def _create_once(self, sandbox: Sandbox, order: Order) -> Sandbox:
        assert sandbox.receipt
        async with self._records.locks.hold((sandbox.owner, sandbox.receipt.key)):
            earlier = await self._store.by_receipt(sandbox.owner, sandbox.receipt.key)
            if not earlier:
                return await self._create(sandbox, order)
        if earlier.receipt != sandbox.receipt:
            message = "this Idempotency-Key was used for a create with other parameters. Use a new key."
            raise Conflict(message, code="idempotency_conflict")
        return earlier

    async def _create(self, sandbox: Sandbox, order: Order) -> Sandbox:
        async with self._records.locks.hold(sandbox.id):
            while order.name is None and await self._store.by_name(sandbox.owner, sandbox.name):
                sandbox = replace(sandbox, name=ids.new_name())
            kept = await self._store.get(sandbox.id) if order.id else None
            return await (self._reattach(sandbox, order, kept) if kept else self._make(sandbox))

    async def _make(self, sandbox: Sandbox) -> Sandbox:
        spec, actor = sandbox.spec, sandbox.owner.principal
        admit = await self._admission.admit(sandbox, new=True)
        warm = await self._claim(spec)
        sandbox = replace(sandbox, machine=warm or sandbox.machine)
        sandbox, events = self._records.moved(sandbox, State.CREATING, "sandbox.created", actor)
        if warm and not _needs_preparing(spec):  # the fast path: one write
            sandbox, started = self._records.moved(sandbox, State.RUNNING, "sandbox.started", actor)
            events += started
        try:
            sandbox = await self._records.save(sandbox, events, admit)
        except BaseException:
            if warm:
                self._pool.give_back(warm, spec.image)
            raise

        try:
            if not warm:
                await self._backend.create(sandbox.machine, spec.image, spec.disk_mb)
                await self._backend.start(sandbox.machine, spec.limits)
            sandbox = await self._finish(sandbox)
        except Exception as error:
            await self._lifecycle.undo_create(sandbox, error)
            raise
        await self._backend.keep(sandbox.machine)
        if not self._backend.guest(sandbox.machine).alive:  # it ended before any record named it
            self._context.tasks.spawn(self._lifecycle.notice_exit(sandbox.machine))
        return sandbox

    async def _claim(self, spec: Spec) -> str | None:
        machine = self._pool.take(spec.image, spec.disk_mb)
        if machine:
            try:
                await self._backend.limit(machine, spec.limits)
            except SandlotError:
                await self._backend.delete(machine)
                return None
        return machine

    async def _finish(self, sandbox: Sandbox) -> Sandbox:
        spec = sandbox.spec
        await self._network.connect(sandbox)
        if sandbox.state is State.RUNNING:
            return sandbox
        if _needs_preparing(spec):
            await self._backend.guest(sandbox.machine).provide_directory(Place(spec.workdir, "/", spec.user))
        moved = self._records.moved(sandbox, State.RUNNING, "sandbox.started", sandbox.owner.principal)
        return await self._records.save(*moved)

    async def _reattach(self, sandbox: Sandbox, order: Order, kept: Sandbox) -> Sandbox:
        if kept.state is not State.DETACHED:
            raise Conflict(
                "a sandbox with this id exists. Leave id out to get a new one.", code="id_taken", field="id"
            )
        if kept.owner != sandbox.owner or kept.external.user_id != sandbox.external.user_id:
            details = (
                {"expected_external_user_id": kept.external.user_id} if kept.owner == sandbox.owner else {}
            )
            message = "the disk kept under this id belongs to someone else. Give the same external.user_id."
            raise Conflict(message, code="workspace_owner_mismatch", **details)
        if order.disk_mb not in (None, kept.spec.disk_mb) or order.template not in (None, kept.spec.template):
            raise Conflict(
                f"the kept disk has {kept.spec.disk_mb / 1024:g} GiB and stands on {kept.spec.template}. "
                "Leave out disk_gb and template."
            )
        spec = replace(
            sandbox.spec, template=kept.spec.template, image=kept.spec.image, disk_mb=kept.spec.disk_mb
        )
        sandbox = replace(sandbox, spec=spec, machine=kept.machine, started_at=kept.started_at)
        admit = await self._admission.admit(sandbox, new=True)
        moved = self._records.moved(sandbox, State.CREATING, "sandbox.attached", sandbox.owner.principal)
        sandbox = await self._records.save(*moved, admit)
        async with AsyncExitStack() as undo:
            undo.push_async_callback(self._records.save, kept)
            await self._backend.start(sandbox.machine, spec.limits)
            undo.push_async_callback(self._backend.stop, sandbox.machine, 0)
            sandbox = await self._finish(sandbox)
            undo.pop_all()
        return sandbox


def _needs_preparing(spec: Spec) -> bool:
    return (spec.user, spec.workdir) != (spec.image.user, spec.image.workdir)

"""How a sandbox comes to be: claimed from a pool, started cold, or put back on a kept disk."""

import asyncio
import hmac
import json
from collections.abc import Callable
from dataclasses import asdict, astuple, replace

from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.creating import boot
from sandlot.core.creating.boot import Boot
from sandlot.core.creating.drafts import Draft, Drafts, Order
from sandlot.core.creating.origins import Origin
from sandlot.core.creating.pools import Pools
from sandlot.core.interrupts import Interrupted
from sandlot.core.lifetimes.lifecycle import IN_BACKGROUND, Lifecycle
from sandlot.core.records import Records
from sandlot.core.sealing import derive_key
from sandlot.core.templating.images import Images
from sandlot.core.tenancy.admission import Admission
from sandlot.model import ids
from sandlot.model.errors import Conflict, SandlotError, StepFailed, Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.quota import Holding
from sandlot.model.sandbox import Image, Receipt, Sandbox, Spec, State
from sandlot.store.interface import MachineTaken

_Admit = Callable[[Holding], None] | None
_Recorded = asyncio.Future[Sandbox] | None  # for a caller who waits only until the record is written
# Left out of a fingerprint while they are unset, so that those that an earlier release stored still match.
_OMITTED = "shm_mb", "main_options"


class Creation:
    def __init__(
        self,
        context: Context,
        records: Records,
        admission: Admission,
        drafts: Drafts,
        images: Images,
        pools: Pools,
        boot: Boot,
        lifecycle: Lifecycle,
    ) -> None:
        self._context = context
        self._store = context.store
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._drafts = drafts
        self._images = images
        self._pools = pools
        self._boot = boot
        self._lifecycle = lifecycle

    async def create(
        self,
        caller: Caller,
        order: Order,
        idempotency_key: str | None = None,
        *,
        wait: bool = True,
        origin: Origin | None = None,
    ) -> Sandbox:
        """Returns it running, or without `wait` as soon as it is recorded. One that is abandoned ends whole.

        A failure leaves nothing, unless there is something to look into or no one to tell: then it leaves
        the sandbox `failed`. `origin` stands in for the one that the order would name.
        """
        rules.permit(caller, Scope.WRITE)
        draft = await self._drafts.draft(caller, order, origin)
        recorded = None if wait else asyncio.get_running_loop().create_future()
        if idempotency_key is None:
            return await self._context.tasks.shield(self._create(draft, recorded), recorded)
        rules.text("Idempotency-Key", idempotency_key, 256)
        fields = {
            name: value for name, value in asdict(order).items() if value is not None or name not in _OMITTED
        }
        asked = json.dumps(fields, sort_keys=True, default=str).encode()
        # Keyed, because an order may hold secrets that could be guessed from a plain hash.
        fingerprint = hmac.digest(derive_key(self._context.settings, "receipts"), asked, "sha256").hex()
        draft = replace(draft, sandbox=replace(draft.sandbox, receipt=Receipt(idempotency_key, fingerprint)))
        # Retries that do not wait take turns, so each finds the record and none queues behind the create.
        async with self._records.turns.hold((caller.owner, idempotency_key, wait)):
            return await self._context.tasks.shield(self._create_once(draft, recorded), recorded)

    async def _create_once(self, draft: Draft, recorded: _Recorded) -> Sandbox:
        owner, receipt = draft.sandbox.owner, draft.sandbox.receipt
        assert receipt
        if not (recorded and (earlier := await self._store.by_receipt(owner, receipt.key))):
            async with self._records.turns.hold((owner, receipt.key)):
                if (earlier := await self._store.by_receipt(owner, receipt.key)) and not recorded:
                    earlier = await self._settled(earlier)
                if not earlier:
                    return await self._create(draft, recorded)
        if earlier.receipt != receipt:
            message = "this Idempotency-Key was used for a create with other parameters. Use a new key."
            raise Conflict(message, code="idempotency_conflict")
        if not recorded and earlier.state is State.FAILED and earlier.diagnostic:
            error = StepFailed(*astuple(earlier.diagnostic))
            error.details["sandbox_id"] = earlier.id
            raise error
        return earlier

    async def _settled(self, sandbox: Sandbox) -> Sandbox | None:
        """A create that another server died in is about to be undone."""
        if sandbox.state not in (State.CREATING, State.DELETING):
            return sandbox
        async with self._records.locks.hold(sandbox.id):
            return await self._store.latest(sandbox.id)

    async def _create(self, draft: Draft, recorded: _Recorded) -> Sandbox:
        sandbox, order = draft.sandbox, draft.order
        async with self._records.locks.hold(sandbox.id):
            while order.name is None and await self._store.by_name(sandbox.owner, sandbox.name):
                sandbox = replace(sandbox, name=ids.new_name())
            if order.id and (kept := await self._store.latest(sandbox.id)):
                return await self._reattach(sandbox, order, kept, recorded)
            return await self._make(sandbox, order, draft.origin, recorded)

    async def _make(self, sandbox: Sandbox, order: Order, origin: Origin, recorded: _Recorded) -> Sandbox:
        sandbox, warm = await self._record(sandbox, order, origin, IN_BACKGROUND if recorded else "request")
        if recorded:
            recorded.set_result(sandbox)
        has_disk = warm
        try:
            if origin.pull:
                sandbox = await self._pull(sandbox, origin)
            if not warm:
                image = self._image(sandbox.spec)
                await self._backend.create(sandbox.machine, image, sandbox.spec.disk_mb, origin.disk)
                has_disk = True
                await self._backend.start(sandbox.machine, sandbox.spec.limits)
            sandbox = await self._finish(sandbox, order)
        except Exception as error:
            if isinstance(error, SandlotError) and (recorded or isinstance(error, StepFailed | Interrupted)):
                await self._lifecycle.fail_create(sandbox, error, has_disk=has_disk)
                error.details["sandbox_id"] = sandbox.id
            else:
                await self._lifecycle.undo_create(sandbox, error)
            raise
        await self._backend.keep(sandbox.machine)
        if not self._backend.guest(sandbox.machine).alive:  # it ended before any record named it
            self._context.tasks.spawn(self._lifecycle.notice_exit(sandbox.machine))
        return sandbox

    async def _record(
        self, sandbox: Sandbox, order: Order, origin: Origin, reason: str
    ) -> tuple[Sandbox, bool]:
        """Admit it, with a warm machine if there is one. Returns the record, and whether there was."""
        spec = sandbox.spec
        admit = await self._admission.admit(sandbox, new=True)
        if origin.disk:
            self._check_workdir(spec, origin.workdir or spec.image.workdir)
            await self._backend.reserve(sandbox.machine, self._image(spec), spec.disk_mb, origin.disk)
        elif not origin.pull and self._backend.keeps(spec.image, spec.workdir):
            while warm := await self._claim(spec):
                try:
                    return await self._first_save(sandbox, order, reason, admit, warm), True
                except MachineTaken:
                    continue
                except BaseException:
                    self._pools.give_back(warm, spec.image, spec.disk_mb)
                    raise
        try:
            return await self._first_save(sandbox, order, reason, admit, None), False
        except SandlotError:
            if origin.disk:
                self._context.tasks.spawn(self._backend.discard(sandbox.machine))
            raise

    async def _first_save(
        self, sandbox: Sandbox, order: Order, reason: str, admit: _Admit, warm: str | None
    ) -> Sandbox:
        spec, actor = sandbox.spec, sandbox.owner.principal
        sandbox = replace(sandbox, machine=warm or sandbox.machine)
        sandbox, events = self._records.moved(sandbox, State.CREATING, "sandbox.created", actor, reason)
        if warm and boot.is_bare(spec, order.home):  # the fast path: one write
            sandbox, started = self._records.moved(sandbox, State.RUNNING, "sandbox.started", actor)
            events += started
        return await self._records.save(sandbox, events, admit)

    def _image(self, spec: Spec) -> Image:
        """To make a disk from. A backend that keeps only some directories keeps the image's workdir."""
        kept = self._backend.keeps(spec.image, spec.workdir)
        return spec.image if kept else replace(spec.image, workdir=spec.workdir)

    def _check_workdir(self, spec: Spec, earlier: str) -> None:
        """Which directories a disk keeps was settled when it was made, with the `earlier` workdir."""
        image = replace(spec.image, workdir=earlier)
        if spec.workdir != earlier and not self._backend.keeps(image, spec.workdir):
            message = f"this disk would not keep {spec.workdir}. Leave workdir out, or put it in /workspace."
            raise Unsupported(message, field="workdir")

    async def _claim(self, spec: Spec) -> str | None:
        machine = self._pools.take(spec.image, spec.disk_mb, spec.limits)
        if machine:
            try:
                await self._backend.limit(machine, spec.limits)
            except SandlotError:
                await self._backend.discard(machine)
                return None
        return machine

    async def _pull(self, sandbox: Sandbox, origin: Origin) -> Sandbox:
        assert origin.pull
        async with self._records.interrupts.allowed(sandbox.id):
            image = await self._images.obtain(sandbox, origin.pull)
        spec = sandbox.spec
        spec = replace(spec, image=image, user=spec.user or image.user, workdir=spec.workdir or image.workdir)
        return await self._records.save(replace(sandbox, spec=spec))

    async def _finish(self, sandbox: Sandbox, order: Order) -> Sandbox:
        await self._boot.equip(sandbox, new=True, home=order.home)
        if sandbox.state is State.RUNNING:
            return sandbox
        moved = self._records.moved(sandbox, State.RUNNING, "sandbox.started", sandbox.owner.principal)
        return await self._records.save(*moved)

    async def _reattach(self, sandbox: Sandbox, order: Order, kept: Sandbox, recorded: _Recorded) -> Sandbox:
        if kept.state is not State.DETACHED:
            message = "a sandbox with this id exists. Leave id out to get a new one."
            raise Conflict(message, code="id_taken", field="id")
        if kept.owner != sandbox.owner or kept.external.user_id != sandbox.external.user_id:
            own = kept.owner == sandbox.owner
            details = {"expected_external_user_id": kept.external.user_id} if own else {}
            message = "the disk kept under this id belongs to someone else. Give the same external.user_id."
            raise Conflict(message, code="workspace_owner_mismatch", **details)
        old = kept.spec
        if (
            order.disk_mb not in (None, old.disk_mb)
            or (order.template and sandbox.spec.template != old.template)
            or (order.image and sandbox.spec.image_reference != old.image_reference)
            or order.snapshot
        ):
            raise Conflict("a kept disk stays as it is. Leave out disk_gb, template, image and snapshot.")
        spec = replace(
            sandbox.spec,
            template=old.template,
            image=old.image,
            image_reference=old.image_reference,
            snapshot=old.snapshot,
            disk_mb=old.disk_mb,
            user=order.user or old.user,
            workdir=order.workdir or old.workdir,
            startup=replace(
                old.startup,
                start=old.startup.start or order.start,
                main=order.main,
                main_options=order.main_options,
            ),
        )
        self._check_workdir(spec, old.workdir)
        sandbox = replace(sandbox, spec=spec, machine=kept.machine, started_at=kept.started_at)
        admit = await self._admission.admit(sandbox, new=True)
        moved = self._records.moved(sandbox, State.CREATING, "sandbox.attached", sandbox.owner.principal)
        sandbox = await self._records.save(*moved, admit)
        if recorded:
            recorded.set_result(sandbox)
        try:
            await self._backend.start(sandbox.machine, spec.limits)
            return await self._finish(sandbox, order)
        except Exception as error:
            if recorded and isinstance(error, SandlotError):
                await self._lifecycle.fail_create(sandbox, error, has_disk=True)
            else:  # the caller is told, and can try again with the disk as kept
                await self._backend.stop(sandbox.machine, 0)
                await self._records.save(kept)
            raise

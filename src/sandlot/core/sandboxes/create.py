"""Creating a sandbox: from a warm pool, from a cold start, or on a detached disk."""

import asyncio
import hmac
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict, astuple, replace
from typing import Self

from sandlot.core.context import Context
from sandlot.core.encryption import derive_key
from sandlot.core.images.images import Images
from sandlot.core.interrupts import Interrupted
from sandlot.core.pools.local_pools import Pools
from sandlot.core.quotas.admission import Admission
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes import guest_setup
from sandlot.core.sandboxes.create_requests import CreateResolver, ResolvedCreate
from sandlot.core.sandboxes.guest_setup import GuestSetup
from sandlot.core.sandboxes.lifecycle import BACKGROUND_REASON, Lifecycle
from sandlot.core.sandboxes.origins import SandboxOrigin
from sandlot.model import ids, validation
from sandlot.model.errors import Conflict, SandlotError, StepFailed, Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.quota import TenantUsage
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import IdempotencyRecord, Image, Sandbox, Spec, State
from sandlot.store.interface import MachineTaken

_QuotaCheck = Callable[[TenantUsage], None] | None
_RecordedFuture = asyncio.Future[Sandbox] | None  # resolved once the record is written
# Omitted from the fingerprint when unset, so that fingerprints stored by earlier releases still match.
_FINGERPRINT_OPTIONAL_FIELDS = "shm_mb", "main_options"
_FINGERPRINT_OPTIONAL_TIMERS = "retention_seconds", "retention_deadline"


def fingerprint_input(create_request: CreateRequest) -> bytes:
    fields = {
        name: value
        for name, value in asdict(create_request).items()
        if value is not None or name not in _FINGERPRINT_OPTIONAL_FIELDS
    }
    for name in _FINGERPRINT_OPTIONAL_TIMERS:
        if not fields["clocks"][name]:
            del fields["clocks"][name]
    return json.dumps(fields, sort_keys=True, default=str).encode()


class _UndoStack:
    """The steps that undo a create. If the block fails, they get the error in reverse order.

    A cancellation, which only a shutdown causes, runs none: the next server's recovery cleans up.
    """

    def __init__(self) -> None:
        self._steps: list[Callable[[Exception], Awaitable[None]]] = []
        self.push, self.clear = self._steps.append, self._steps.clear

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        while isinstance(error, Exception) and self._steps:
            await self._steps.pop()(error)


class SandboxCreator:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        admission: Admission,
        resolver: CreateResolver,
        images: Images,
        pools: Pools,
        setup: GuestSetup,
        lifecycle: Lifecycle,
    ) -> None:
        self._context = context
        self._store = context.store
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._resolver = resolver
        self._images = images
        self._pools = pools
        self._guest_setup = setup
        self._lifecycle = lifecycle

    async def create(
        self,
        caller: Caller,
        create_request: CreateRequest,
        idempotency_key: str | None = None,
        *,
        wait: bool = True,
        origin: SandboxOrigin | None = None,
    ) -> Sandbox:
        """Create a sandbox and return it running, or without `wait` as soon as it is recorded.

        The create completes even if the caller disconnects. A failure leaves nothing behind, unless there is
        something to debug or no caller to tell: then the sandbox stays as `failed`. `origin` overrides the
        template, image or snapshot in the request.
        """
        validation.require_scope(caller, Scope.WRITE)
        resolved = await self._resolver.resolve(caller, create_request, origin)
        recorded = None if wait else asyncio.get_running_loop().create_future()
        if idempotency_key is None:
            return await self._context.tasks.shield(self._create(resolved, recorded), recorded)
        validation.check_text("Idempotency-Key", idempotency_key, 256)
        request_json = fingerprint_input(create_request)
        # An HMAC, because the request may hold secrets that could be guessed from a plain hash.
        fingerprint = hmac.digest(
            derive_key(self._context.settings, "receipts"), request_json, "sha256"
        ).hex()
        resolved = replace(
            resolved,
            sandbox=replace(resolved.sandbox, receipt=IdempotencyRecord(idempotency_key, fingerprint)),
        )
        # Non-waiting retries share their own lock, so each finds the record without waiting for the create.
        async with self._records.keyed_locks.hold((caller.owner, idempotency_key, wait)):
            return await self._context.tasks.shield(self._create_idempotent(resolved, recorded), recorded)

    async def _create_idempotent(self, resolved: ResolvedCreate, recorded: _RecordedFuture) -> Sandbox:
        owner, receipt = resolved.sandbox.owner, resolved.sandbox.receipt
        assert receipt
        if not (recorded and (earlier := await self._store.by_idempotency_key(owner, receipt.key))):
            async with self._records.keyed_locks.hold((owner, receipt.key)):
                if (earlier := await self._store.by_idempotency_key(owner, receipt.key)) and not recorded:
                    earlier = await self._wait_for_pending_change(earlier)
                if not earlier:
                    return await self._create(resolved, recorded)
        if earlier.receipt != receipt:
            message = "this Idempotency-Key was used for a create with other parameters. Use a new key."
            raise Conflict(message, code="idempotency_conflict")
        if not recorded and earlier.state is State.FAILED and earlier.diagnostic:
            error = StepFailed(*astuple(earlier.diagnostic))
            error.details["sandbox_id"] = earlier.id
            raise error
        return earlier

    async def _wait_for_pending_change(self, sandbox: Sandbox) -> Sandbox | None:
        """Wait for a create or delete in progress. A create whose server died is undone first."""
        if sandbox.state not in (State.CREATING, State.DELETING):
            return sandbox
        async with self._records.locks.hold(sandbox.id):
            return await self._store.read_consistent(sandbox.id)

    async def _create(self, resolved: ResolvedCreate, recorded: _RecordedFuture) -> Sandbox:
        sandbox, create_request = resolved.sandbox, resolved.create_request
        async with self._records.locks.hold(sandbox.id):
            while create_request.name is None and await self._store.by_name(sandbox.owner, sandbox.name):
                sandbox = replace(sandbox, name=ids.new_name())
            async with _UndoStack() as undo:
                if create_request.id and (kept := await self._store.read_consistent(sandbox.id)):
                    return await self._reattach(sandbox, create_request, kept, recorded, undo)
                sandbox = await self._create_new(sandbox, create_request, resolved.origin, recorded, undo)
            await self._backend.keep(sandbox.machine)
            if not self._backend.guest(sandbox.machine).alive:  # it exited before it was recorded
                self._context.tasks.spawn(self._lifecycle.on_machine_exit(sandbox.machine))
            return sandbox

    async def _create_new(
        self,
        sandbox: Sandbox,
        create_request: CreateRequest,
        origin: SandboxOrigin,
        recorded: _RecordedFuture,
        undo: _UndoStack,
    ) -> Sandbox:
        async def fail_or_delete(error: Exception) -> None:
            if isinstance(error, SandlotError) and (recorded or isinstance(error, StepFailed | Interrupted)):
                await self._lifecycle.fail_create(sandbox, error, has_disk=has_disk)
                error.details["sandbox_id"] = sandbox.id
            else:
                await self._lifecycle.undo_create(sandbox, error)

        reason = BACKGROUND_REASON if recorded else "request"
        sandbox, has_disk = await self._admit_and_record(sandbox, create_request, origin, reason, undo)
        undo.clear()  # the record owns the machine now
        undo.push(fail_or_delete)
        if recorded:
            recorded.set_result(sandbox)
        if origin.pull:
            sandbox = await self._pull(sandbox, origin)
        if not has_disk:
            image = self._disk_image(sandbox.spec)
            await self._backend.create(sandbox.machine, image, sandbox.spec.disk_mb, origin.disk)
            has_disk = True
            await self._backend.start(sandbox.machine, sandbox.spec.limits)
        return await self._finish(sandbox, create_request)

    async def _admit_and_record(
        self,
        sandbox: Sandbox,
        create_request: CreateRequest,
        origin: SandboxOrigin,
        reason: str,
        undo: _UndoStack,
    ) -> tuple[Sandbox, bool]:
        """Admit and record the sandbox. Returns the record, and whether it got a warm machine."""

        async def discard_reserved(_: Exception) -> None:
            self._context.tasks.spawn(self._backend.discard_spare(sandbox.machine))

        async def release_spare(_: Exception) -> None:
            assert warm
            self._pools.release(warm, spec.image, spec.disk_mb)

        spec = sandbox.spec
        admit = await self._admission.admit(sandbox, new=True)
        if origin.disk:
            self._check_workdir(spec, origin.workdir or spec.image.workdir)
            await self._backend.reserve(sandbox.machine, self._disk_image(spec), spec.disk_mb, origin.disk)
            undo.push(discard_reserved)
        elif not origin.pull and self._backend.persists_path(spec.image, spec.workdir):
            while warm := await self._claim_spare(spec):
                undo.push(release_spare)
                try:
                    return await self._save_new_record(sandbox, create_request, reason, admit, warm), True
                except MachineTaken:  # by another replica
                    undo.clear()
        return await self._save_new_record(sandbox, create_request, reason, admit, None), False

    async def _save_new_record(
        self,
        sandbox: Sandbox,
        create_request: CreateRequest,
        reason: str,
        admit: _QuotaCheck,
        warm: str | None,
    ) -> Sandbox:
        spec, actor = sandbox.spec, sandbox.owner.principal
        sandbox = replace(sandbox, machine=warm or sandbox.machine)
        sandbox, events = self._records.transition(sandbox, State.CREATING, "sandbox.created", actor, reason)
        if warm and guest_setup.needs_no_setup(spec, create_request.home):  # the fast path: one write
            sandbox, started = self._records.transition(sandbox, State.RUNNING, "sandbox.started", actor)
            events += started
        return await self._records.save(sandbox, events, admit)

    def _disk_image(self, spec: Spec) -> Image:
        """The image to make the disk from. Some backends persist only a few paths, such as its workdir."""
        kept = self._backend.persists_path(spec.image, spec.workdir)
        return spec.image if kept else replace(spec.image, workdir=spec.workdir)

    def _check_workdir(self, spec: Spec, earlier: str) -> None:
        """Refuse a workdir that the disk does not persist. That was fixed by the `earlier` workdir."""
        image = replace(spec.image, workdir=earlier)
        if spec.workdir != earlier and not self._backend.persists_path(image, spec.workdir):
            message = f"this disk would not keep {spec.workdir}. Leave workdir out, or put it in /workspace."
            raise Unsupported(message, field="workdir")

    async def _claim_spare(self, spec: Spec) -> str | None:
        machine = self._pools.claim(spec.image, spec.disk_mb, spec.limits)
        if machine:
            try:
                await self._backend.set_limits(machine, spec.limits)
            except SandlotError:
                await self._backend.discard_spare(machine)
                return None
        return machine

    async def _pull(self, sandbox: Sandbox, origin: SandboxOrigin) -> Sandbox:
        assert origin.pull
        async with self._records.interrupts.interruptible(sandbox.id):
            image = await self._images.fetch_for_sandbox(sandbox, origin.pull)
        spec = sandbox.spec
        spec = replace(spec, image=image, user=spec.user or image.user, workdir=spec.workdir or image.workdir)
        return await self._records.save(replace(sandbox, spec=spec))

    async def _finish(self, sandbox: Sandbox, create_request: CreateRequest) -> Sandbox:
        await self._guest_setup.prepare_guest(sandbox, new=True, home=create_request.home)
        if sandbox.state is State.RUNNING:
            return sandbox
        moved = self._records.transition(sandbox, State.RUNNING, "sandbox.started", sandbox.owner.principal)
        return await self._records.save(*moved)

    async def _reattach(
        self,
        sandbox: Sandbox,
        create_request: CreateRequest,
        kept: Sandbox,
        recorded: _RecordedFuture,
        undo: _UndoStack,
    ) -> Sandbox:
        async def fail_or_detach(error: Exception) -> None:
            if recorded and isinstance(error, SandlotError):
                await self._lifecycle.fail_create(sandbox, error, has_disk=True)
            else:  # the caller gets the error, and can retry with the unchanged disk
                await self._backend.stop(sandbox.machine, 0)
                await self._records.save(kept)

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
            create_request.disk_mb not in (None, old.disk_mb)
            or (create_request.template and sandbox.spec.template != old.template)
            or (create_request.image and sandbox.spec.image_reference != old.image_reference)
            or create_request.snapshot
        ):
            raise Conflict("a kept disk cannot be changed. Leave out disk_gb, template, image and snapshot.")
        spec = replace(
            sandbox.spec,
            template=old.template,
            image=old.image,
            image_reference=old.image_reference,
            snapshot=old.snapshot,
            disk_mb=old.disk_mb,
            user=create_request.user or old.user,
            workdir=create_request.workdir or old.workdir,
            startup=replace(
                old.startup,
                start=old.startup.start or create_request.start,
                main=create_request.main,
                main_options=create_request.main_options,
            ),
        )
        self._check_workdir(spec, old.workdir)
        sandbox = replace(sandbox, spec=spec, machine=kept.machine, started_at=kept.started_at)
        admit = await self._admission.admit(sandbox, new=True)
        moved = self._records.transition(sandbox, State.CREATING, "sandbox.attached", sandbox.owner.principal)
        sandbox = await self._records.save(*moved, admit)
        undo.push(fail_or_detach)
        if recorded:
            recorded.set_result(sandbox)
        await self._backend.start(sandbox.machine, spec.limits)
        return await self._finish(sandbox, create_request)

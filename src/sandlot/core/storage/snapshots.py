"""Each tenant's snapshots: taking one, going back to it, and starting from it."""

from dataclasses import replace

from sandlot.backends.storage import MemoryNotSaved
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.creating.origins import Origin
from sandlot.core.lifetimes.lifecycle import Lifecycle, wrong_state
from sandlot.core.records import Records, Ref
from sandlot.core.storage.catalog import SNAPSHOT, Catalog
from sandlot.core.storage.copies import copy_of, size_of_copy, wants_memory
from sandlot.core.tenancy.admission import Admission
from sandlot.model.errors import Conflict, Invalid, SandlotError
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, Spec, State
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import Naming


def snapshot_catalog(context: Context) -> Catalog[Snapshot]:
    # Not the bound method: a backend has its parts only once it is open.
    return Catalog(context, SNAPSHOT, Snapshot, lambda id: context.backend.snapshots.delete(id))


def origin_of(spec: Spec, disk: str, snapshot: str = "") -> Origin:
    """What a copy of a disk takes over from the sandbox that had it."""
    return Origin(
        image=spec.image,
        disk=disk,
        template=spec.template,
        image_reference=spec.image_reference,
        snapshot=snapshot,
        disk_mb=spec.disk_mb,
        limits=spec.limits,
        user=spec.user,
        workdir=spec.workdir,
        env=spec.env,
        network=spec.network,
        startup=spec.startup.for_copy(),
    )


def need_disk(sandbox: Sandbox, wanted: str, at_rest: bool = False) -> None:
    live = sandbox.state in (State.RUNNING, State.PAUSED)
    if sandbox.state is State.DELETING or sandbox.started_at is None or (at_rest and live):
        raise wrong_state(sandbox, wanted)


class Snapshots:
    """`take` and `restore` also reach the disk that a soft delete kept. `at_rest` refuses a live sandbox."""

    def __init__(
        self, context: Context, records: Records, admission: Admission, lifecycle: Lifecycle
    ) -> None:
        self._context = context
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._lifecycle = lifecycle
        self._catalog = snapshot_catalog(context)

    async def open(self) -> None:
        """After recovery."""
        await self._catalog.recover()

    async def origin(self, caller: Caller, ref: str) -> Origin:
        snapshot = await self._catalog.owned(caller.owner, ref)
        self._admission.check_disk(snapshot.size_bytes)
        return replace(
            origin_of(snapshot.spec, snapshot.id, snapshot.id), memory_copied=snapshot.memory_copied
        )

    async def get(self, caller: Caller, ref: str) -> Snapshot:
        return await self._catalog.get(caller, ref, Scope.READ)

    async def find(self, caller: Caller, sandbox: Ref | None = None) -> list[Snapshot]:
        """Newest first: the caller's own, or those of one sandbox."""
        rules.permit(caller, Scope.READ)
        if sandbox is None:
            return await self._catalog.of(caller.owner)
        source = await self._records.get(caller, sandbox, detached=True)
        return [each for each in await self._catalog.of(source.owner) if each.sandbox_id == source.id]

    async def take(
        self, caller: Caller, ref: Ref, naming: Naming, *, at_rest: bool = False, memory: bool | None = False
    ) -> Snapshot:
        """With a `memory` of None it has the sandbox's processes wherever it can."""

        async def work(sandbox: Sandbox) -> Snapshot:
            need_disk(sandbox, "take a snapshot of", at_rest)
            wanted = wants_memory(self._backend, sandbox, memory)
            try:
                return await add(sandbox, wanted is not False)
            except MemoryNotSaved:
                if wanted:
                    raise
                return await add(sandbox, False)

        async def add(sandbox: Sandbox, memory: bool) -> Snapshot:
            snapshot = self._catalog.draft(
                sandbox.owner,
                naming,
                size_bytes=await size_of_copy(self._backend, sandbox, memory),
                memory_copied=memory,
                sandbox_id=sandbox.id,
                spec=sandbox.spec,
                external=sandbox.external,
            )

            async def make() -> int:
                with self._admission.writing(snapshot.size_bytes):
                    return (await copy_of(self._backend, sandbox, snapshot.id, memory))[0]

            return await self._catalog.add(snapshot, caller.name, self._admission.store, make)

        return await self._records.change_for(caller, ref, work, detached=True)

    async def restore(self, caller: Caller, ref: Ref, snapshot_ref: str, *, at_rest: bool = False) -> Sandbox:
        """Its processes end. One that was paused is stopped.

        One that was running is started again, with the snapshot's processes if it has them.
        """

        async def work(sandbox: Sandbox) -> Sandbox:
            if not snapshot_ref:
                raise Invalid("snapshot is required: the id or name of one to restore.", field="snapshot")
            snapshot = await self._catalog.owned(sandbox.owner, snapshot_ref)
            need_disk(sandbox, "restore", at_rest)
            old, new = sandbox.spec, snapshot.spec
            if (old.image.digest, old.disk_mb) != (new.image.digest, new.disk_mb):
                message = "the snapshot has another image or disk size. Create a sandbox from it instead."
                raise Conflict(message, code="snapshot_mismatch", field="snapshot")
            was_running = sandbox.state is State.RUNNING
            revived = was_running and snapshot.memory_copied and self._backend.saves_memory(sandbox.machine)
            if was_running:
                self._admission.check_host()  # now, while a refusal costs nothing
            with self._admission.writing(snapshot.size_bytes):
                if sandbox.state in (State.RUNNING, State.PAUSED):
                    sandbox = await self._lifecycle.stop(sandbox, caller.name, "restore")
                store = self._backend.snapshots
                await (store.restore_with_memory if revived else store.restore)(sandbox.machine, snapshot.id)
            event = self._records.event(sandbox, "sandbox.restored", caller.name, snapshot_id=snapshot.id)
            await self._context.store.append([event])
            if not was_running:
                return sandbox
            try:
                return await self._lifecycle.wake(sandbox, caller.name, "restore", revived=revived)
            except SandlotError:
                await self._backend.stop(sandbox.machine, 0)  # or a later start would load that memory
                raise

        return await self._records.change_for(caller, ref, work, detached=True)

    async def delete(self, caller: Caller, ref: str) -> None:
        snapshot = await self._catalog.get(caller, ref, Scope.WRITE)
        await self._context.tasks.shield(self._catalog.remove(snapshot, caller.name))

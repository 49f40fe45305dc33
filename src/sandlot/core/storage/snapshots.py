"""Each tenant's snapshots: taking them, restoring them, and creating sandboxes from them."""

import asyncio
from dataclasses import replace

from sandlot.backends.storage import MemoryNotSaved
from sandlot.core.context import Context
from sandlot.core.quotas.admission import Admission
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle, wrong_state
from sandlot.core.sandboxes.origins import SandboxOrigin
from sandlot.core.storage.catalog import SNAPSHOT, Catalog
from sandlot.core.storage.memory_copies import copy_sandbox, estimate_copy_size, resolve_memory_option
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid, SandlotError
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, Spec, State
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import ResourceMetadata


def snapshot_catalog(context: Context) -> Catalog[Snapshot]:
    # A lambda, because `backend.snapshots` exists only after the backend is opened.
    return Catalog(context, SNAPSHOT, Snapshot, lambda id: context.backend.snapshots.delete(id))


def origin_from_spec(spec: Spec, disk: str, snapshot: str = "") -> SandboxOrigin:
    """Return the settings that a copy of a disk inherits from its source sandbox."""
    return SandboxOrigin(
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


def require_disk(sandbox: Sandbox, wanted: str, at_rest: bool = False) -> None:
    live = sandbox.state in (State.RUNNING, State.PAUSED)
    if sandbox.state is State.DELETING or sandbox.started_at is None or (at_rest and live):
        raise wrong_state(sandbox, wanted)


class Snapshots:
    """The snapshot service.

    `take` and `restore` also accept a soft-deleted sandbox. With `at_rest`, they reject a running or paused
    one.
    """

    def __init__(
        self, context: Context, records: SandboxRecords, admission: Admission, lifecycle: Lifecycle
    ) -> None:
        self._context = context
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._lifecycle = lifecycle
        self._catalog = snapshot_catalog(context)

    async def open(self) -> None:
        """Delete unfinished snapshots. Call it after sandbox recovery."""
        await self._catalog.recover()

    async def resolve_origin(self, caller: Caller, ref: str) -> SandboxOrigin:
        snapshot = await self._catalog.get_for_owner(caller.owner, ref)
        self._admission.check_disk(snapshot.size_bytes)
        return replace(
            origin_from_spec(snapshot.spec, snapshot.id, snapshot.id), memory_copied=snapshot.memory_copied
        )

    async def get(self, caller: Caller, ref: str) -> Snapshot:
        return await self._catalog.get(caller, ref, Scope.READ)

    async def find(self, caller: Caller, sandbox: SandboxRef | None = None) -> list[Snapshot]:
        """List the caller's snapshots, or those of one sandbox, newest first."""
        validation.require_scope(caller, Scope.READ)
        if sandbox is None:
            return await self._catalog.list_for_owner(caller.owner)
        source = await self._records.get(caller, sandbox, detached=True)
        return [
            each for each in await self._catalog.list_for_owner(source.owner) if each.sandbox_id == source.id
        ]

    async def take(
        self,
        caller: Caller,
        ref: SandboxRef,
        metadata: ResourceMetadata,
        *,
        at_rest: bool = False,
        memory: bool | None = False,
    ) -> Snapshot:
        """Take a snapshot. A `memory` of None includes the sandbox's processes if possible."""

        async def work(sandbox: Sandbox) -> Snapshot:
            require_disk(sandbox, "take a snapshot of", at_rest)
            wanted = resolve_memory_option(self._backend, sandbox, memory)
            try:
                return await add(sandbox, wanted is not False)
            except MemoryNotSaved:
                if wanted:
                    raise
                return await add(sandbox, False)

        async def add(sandbox: Sandbox, memory: bool) -> Snapshot:
            snapshot = self._catalog.new_record(
                sandbox.owner,
                metadata,
                size_bytes=await estimate_copy_size(self._backend, sandbox, memory),
                memory_copied=memory,
                sandbox_id=sandbox.id,
                spec=sandbox.spec,
                external=sandbox.external,
            )

            async def make() -> int:
                with self._admission.reserve_disk(snapshot.size_bytes):
                    return (await copy_sandbox(self._backend, sandbox, snapshot.id, memory))[0]

            return await self._catalog.add(snapshot, caller.name, self._admission.admit_storage, make)

        return await self._records.change_as_caller(caller, ref, work, detached=True)

    async def restore(
        self, caller: Caller, ref: SandboxRef, snapshot_ref: str, *, at_rest: bool = False
    ) -> Sandbox:
        """Restore a snapshot, ending the sandbox's current processes.

        A paused sandbox is left stopped. A running one is started again, with the snapshot's processes if it
        has them.
        """

        async def work(sandbox: Sandbox) -> Sandbox:
            if not snapshot_ref:
                raise Invalid("snapshot is required: the id or name of one to restore.", field="snapshot")
            snapshot = await self._catalog.get_for_owner(sandbox.owner, snapshot_ref)
            require_disk(sandbox, "restore", at_rest)
            old, new = sandbox.spec, snapshot.spec
            if (old.image.digest, old.disk_mb) != (new.image.digest, new.disk_mb):
                message = "the snapshot has another image or disk size. Create a sandbox from it instead."
                raise Conflict(message, code="snapshot_mismatch", field="snapshot")
            was_running = sandbox.state is State.RUNNING
            memory_restored = (
                was_running and snapshot.memory_copied and self._backend.saves_memory(sandbox.machine)
            )
            if was_running:
                self._admission.check_host()  # fail now, before the sandbox is stopped
            with self._admission.reserve_disk(snapshot.size_bytes):
                if sandbox.state in (State.RUNNING, State.PAUSED):
                    sandbox = await self._lifecycle.stop(sandbox, caller.name, "restore")
                store = self._backend.snapshots
                await (store.restore_with_memory if memory_restored else store.restore)(
                    sandbox.machine, snapshot.id
                )
            event = self._records.event(sandbox, "sandbox.restored", caller.name, snapshot_id=snapshot.id)
            await self._context.store.append([event])
            if not was_running:
                return sandbox
            try:
                return await self._lifecycle.start_or_resume(
                    sandbox, caller.name, "restore", memory_restored=memory_restored
                )
            except SandlotError:
                await self._backend.stop(sandbox.machine, 0)  # otherwise a later start would load that memory
                raise

        return await self._records.change_as_caller(caller, ref, work, detached=True)

    async def delete(self, caller: Caller, ref: str) -> None:
        snapshot = await self._catalog.get(caller, ref, Scope.WRITE)
        await self._context.tasks.shield(self._catalog.remove(snapshot, caller.name))

    async def purge_sandbox(
        self,
        caller: Caller,
        ref: SandboxRef,
        keep_label: tuple[str, str],
    ) -> int:
        """Erase a sandbox and its snapshots, except those with `keep_label`. Return the bytes freed."""

        async def erase(sandbox: Sandbox) -> int:
            to_delete = [
                it for it in await self.find(caller, sandbox.id) if keep_label not in it.labels.items()
            ]
            for snapshot in to_delete:  # first, so that a retry after a failure still finds the sandbox
                await self.delete(caller, snapshot.id)
            return sum(it.size_bytes for it in to_delete) + await self._lifecycle.delete(
                sandbox, caller.name, "purge"
            )

        return await self._records.change_as_caller(caller, ref, erase, detached=True, urgent=True)

    async def take_in_series(self, caller: Caller, ref: SandboxRef, label: tuple[str, str]) -> Snapshot:
        """Snapshot a stopped sandbox, in a different second from its other snapshots with this label.

        The creation time, in whole seconds, therefore identifies a snapshot within the series.
        """
        sandbox = await self._records.get(caller, ref, Scope.WRITE, detached=True)
        async with self._records.keyed_locks.hold((*label, sandbox.id)):
            found = await self.find(caller, sandbox.id)
            taken = {int(each.created_at) for each in found if label in each.labels.items()}
            while int(self._context.now()) in taken:
                await asyncio.sleep(0.05)
            return await self.take(caller, ref, ResourceMetadata(labels=dict([label])), at_rest=True)

    async def check_restorable(self, caller: Caller, ref: SandboxRef, at_rest: bool = False) -> None:
        """Raise if the sandbox's state does not allow a restore."""
        require_disk(await self._records.get(caller, ref, Scope.WRITE, detached=True), "restore", at_rest)

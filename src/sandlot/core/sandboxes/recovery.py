"""Reconciles the records with the machines after a crash, an upgrade or a reboot.

A single server checks every sandbox at startup. With replicas, only those locked by a dead replica are
checked.
"""

import logging
from uuid import UUID

from sandlot.backends.interface import MachineStatus
from sandlot.core.context import Context
from sandlot.core.interrupts import Interrupted
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.guest_setup import GuestSetup
from sandlot.core.sandboxes.lifecycle import BACKGROUND_REASON, Lifecycle
from sandlot.model.errors import SandlotError
from sandlot.model.events import SYSTEM
from sandlot.model.sandbox import Diagnostic, Sandbox, SandboxQuery, State

log = logging.getLogger(__name__)

_HEARTBEAT_INTERVAL = 30  # seconds

_HOST_RESTART = Diagnostic(
    "host_restart",
    "The sandbox's processes ended while the server was down, as they do when the host restarts.",
    "Start it again; its files are intact.",
)
_REPLICA_LOST = Diagnostic(
    "replica_lost",
    "The server that was starting or stopping the sandbox ended, or lost touch with the cluster.",
    "Start it again; its files are intact.",
)
_DISK_MISSING = Diagnostic(
    "disk_missing",
    "The sandbox's disk is not in the data directory.",
    "Restore the data directory from a backup, or delete the sandbox.",
)


class Recovery:
    def __init__(
        self, context: Context, records: SandboxRecords, lifecycle: Lifecycle, setup: GuestSetup
    ) -> None:
        self._context = context
        self._backend = context.backend
        self._records = records
        self._lifecycle = lifecycle
        self._guest_setup = setup
        self._times = context.store.collection("times", float)
        records.on_abandoned = self._recover_abandoned

    async def heartbeat(self) -> float:
        """Record that the host is up. After a crash, usage is billed up to the last heartbeat."""
        if (await self._context.store.count_by_state())[State.RUNNING]:
            await self._times.put("alive", self._context.now())
        return _HEARTBEAT_INTERVAL

    async def reconcile(self, machines: dict[str, MachineStatus]) -> None:
        for sandbox in await self._context.store.find(SandboxQuery(states=frozenset(State))):
            async with self._records.locks.hold(sandbox.id):
                try:
                    await self._reconcile_sandbox(sandbox, machines.pop(sandbox.machine, None))
                except SandlotError as error:
                    log.error("could not recover %s: %s", sandbox.id, error)
        for machine, found in machines.items():
            if found.spare:
                await self._backend.delete(machine)
            else:  # for example after restoring an older database; the disk may hold someone's work
                log.warning("the machine %s belongs to no sandbox; its disk is kept", machine)
                await self._backend.stop(machine, self._context.settings.stop_grace)

    async def _recover_abandoned(self, id: UUID) -> None:
        """Reconcile a sandbox that a dead replica had locked. The caller holds the lock."""
        if sandbox := await self._context.store.read_consistent(id):
            await self._reconcile_sandbox(sandbox, await self._backend.find(sandbox.machine))

    async def _reconcile_sandbox(self, sandbox: Sandbox, found: MachineStatus | None) -> None:
        if sandbox.state is State.DELETING:
            await self._lifecycle.delete(sandbox, SYSTEM)
        elif sandbox.started_at is None and sandbox.state is State.CREATING:
            cause = Interrupted("the server ended during the create.")
            if sandbox.reason == BACKGROUND_REASON:
                has_disk = found is not None and found.state is State.RUNNING  # else the disk may be partial
                await self._lifecycle.fail_create(sandbox, cause, has_disk=has_disk)
            else:
                await self._lifecycle.undo_create(sandbox, cause)
        elif not found:
            if sandbox.state not in (State.FAILED, State.DETACHED):
                await self._record_state(sandbox, State.FAILED, "sandbox.failed", _DISK_MISSING)
        else:
            if found.spare:
                await self._backend.keep(sandbox.machine)
            await self._reconcile_state(sandbox, found.state)
            if {sandbox.state, found.state} <= {State.RUNNING, State.PAUSED}:
                if sandbox.hibernated and (await self._backend.usage(sandbox.machine)).memory_bytes:
                    await self._lifecycle.clear_hibernated(sandbox)
                await self._guest_setup.adopt(sandbox)

    async def _reconcile_state(self, sandbox: Sandbox, actual: State) -> None:
        """Undo a pause, resume or start that was not recorded, since it was not acknowledged either."""
        if sandbox.state is actual:
            return
        if sandbox.state is State.RUNNING and actual is State.PAUSED:
            await self._backend.resume(sandbox.machine)
        elif sandbox.state is State.PAUSED and actual is State.RUNNING:
            await self._backend.pause(sandbox.machine)
        else:
            why = _HOST_RESTART
            if self._context.coordinator.replicated:
                why = self._backend.exit_reason(sandbox.machine) or _REPLICA_LOST
            await self._backend.stop(sandbox.machine, 0)
            if sandbox.state not in (State.STOPPED, State.FAILED, State.DETACHED):
                await self._record_state(sandbox, State.STOPPED, "sandbox.stopped", why)

    async def _record_state(self, sandbox: Sandbox, state: State, type: str, why: Diagnostic) -> None:
        alive = (
            self._context.now() if self._context.coordinator.replicated else await self._times.get("alive")
        )
        last_seen = max(alive or 0, sandbox.active_at, sandbox.updated_at)
        await self._records.save(
            *self._records.transition(sandbox, state, type, SYSTEM, why.reason, why, last_seen)
        )

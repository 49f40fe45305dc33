"""The state machine. Each step takes a record locked by `SandboxRecords.change`, and returns the new one.

The backend acts before the record is saved, so after a crash the machine is the source of truth. The
exceptions are `creating` and `deleting`, which are saved first so that recovery can undo or finish them.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, TypeVar

from sandlot.backends.guest import Guest
from sandlot.backends.storage import MemoryNotSaved
from sandlot.core.context import Context
from sandlot.core.interrupts import Interrupted
from sandlot.core.quotas.admission import Admission
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.guest_setup import GuestSetup
from sandlot.model.errors import (
    Conflict,
    NotFound,
    NotRunning,
    SandboxFault,
    SandlotError,
    StepFailed,
    Unavailable,
)
from sandlot.model.events import SYSTEM
from sandlot.model.guest import CommandStatus
from sandlot.model.sandbox import Diagnostic, Sandbox, State, Timers

T = TypeVar("T")

BACKGROUND_REASON = "background"  # the reason of a create that was acknowledged before it was done

# In seconds. These bound how long a start waits behind a temporary boot.
_TEMPORARY_BOOT_TIMEOUT = 30
_TRANSFER_TIMEOUT = 120
_CLEANUP_GRACE = 0.5  # seconds for the agent to clean up after an abandoned write

# The audit event for each reason that the server acts on its own.
_EVENT_BY_REASON = {
    "idle": "lifecycle.idle-stop",
    "ttl": "lifecycle.ttl-pause",
    "deadline": "lifecycle.deadline",
    "memory_pressure": "lifecycle.pressure-stop",
    "completed": "lifecycle.completed",
    "disk_pressure": "lifecycle.pressure-pause",
}
_AGENT_LOST = Diagnostic(
    "agent_lost",
    "The sandbox's first process ended. It was killed on the host, or nothing else could free memory.",
    "Start the sandbox again; its files are intact. If this repeats, raise memory_mb.",
)


def wrong_state(sandbox: Sandbox, wanted: str) -> Conflict:
    return Conflict(
        f"cannot {wanted} a sandbox that is {sandbox.state}.", code="invalid_state", state=sandbox.state
    )


class Lifecycle:
    def __init__(
        self, context: Context, records: SandboxRecords, admission: Admission, setup: GuestSetup
    ) -> None:
        self._context = context
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._guest_setup = setup

    async def start_or_resume(
        self, sandbox: Sandbox, actor: str, reason: str = "request", *, memory_restored: bool = False
    ) -> Sandbox:
        """Move a paused, stopped or failed sandbox to `running`.

        With `memory_restored`, the machine is already running a snapshot's processes.
        """
        records = self._records
        if sandbox.state is State.RUNNING:
            if await self._is_alive(sandbox.machine):
                return sandbox
            sandbox = await self._record_exit(sandbox)  # the exit was not noticed until now
        if sandbox.state is State.DELETING:
            raise wrong_state(sandbox, "start")
        if sandbox.started_at is None:
            raise Conflict("the sandbox failed before it had a disk. Delete it, and create another.")
        await self._admission.admit(sandbox)
        if sandbox.state is State.PAUSED:
            await self._backend.resume(sandbox.machine)
            try:
                await self._guest_setup.after_resume(sandbox)
                return await records.save(
                    *records.transition(sandbox, State.RUNNING, "sandbox.resumed", actor, reason)
                )
            except Unavailable:
                await self._backend.pause(sandbox.machine)
                if sandbox.hibernated:
                    with suppress(SandlotError):
                        try:
                            await self.clear_hibernated(sandbox)
                        except Unavailable:  # the record cannot be updated, so hibernate again
                            await self.save_memory(sandbox)
                raise

        sandbox = await records.save(
            *records.transition(sandbox, State.CREATING, "sandbox.starting", actor, reason)
        )
        try:
            if not memory_restored:
                await self._backend.stop(sandbox.machine, 0)  # clean up after any failed step
            await self._backend.start(sandbox.machine, sandbox.spec.limits)
            await self._guest_setup.prepare_guest(sandbox, memory_restored=memory_restored)
        except Interrupted:
            await self.stop(sandbox, actor, Interrupted.code)
            raise
        except SandlotError as error:
            await self._fail(
                sandbox, actor, error, "start_failed", "Fix the cause and start it again; its disk is kept."
            )
            raise
        return await records.save(
            *records.transition(sandbox, State.RUNNING, "sandbox.started", actor, reason)
        )

    async def pause(
        self, sandbox: Sandbox, actor: str, reason: str = "request", diagnostic: Diagnostic | None = None
    ) -> Sandbox:
        if sandbox.state is State.PAUSED:
            return sandbox
        if sandbox.state is not State.RUNNING:
            raise wrong_state(sandbox, "pause")
        await self._backend.pause(sandbox.machine)
        try:
            return await self._save_transition(
                self._with_hibernation_timer(sandbox), State.PAUSED, actor, reason, diagnostic
            )
        except Unavailable:
            await self._backend.resume(sandbox.machine)
            raise

    def _with_hibernation_timer(self, sandbox: Sandbox) -> Sandbox:
        if (delay := self._context.settings.hibernate_after) and self._backend.saves_memory(sandbox.machine):
            sandbox = replace(sandbox, hibernate_at=self._context.now() + delay)
        return replace(sandbox, hibernated=False)

    async def clear_hibernated(self, sandbox: Sandbox) -> None:
        """Record that a hibernated sandbox is now only frozen, because a resume was rolled back."""
        await self._records.save(self._with_hibernation_timer(sandbox))

    async def save_memory(self, sandbox: Sandbox) -> int:
        """Hibernate a paused sandbox's machine. Returns its memory in bytes, or 0 if already hibernated."""
        size = (await self._backend.usage(sandbox.machine)).memory_bytes
        with ExitStack() as stack:
            try:
                if size:
                    stack.enter_context(self._admission.reserve_disk(size))
            except Unavailable:
                raise MemoryNotSaved("the host's disk has no room for the sandbox's memory.") from None
            await self._backend.hibernate(sandbox.machine)
        return size

    async def stop(
        self, sandbox: Sandbox, actor: str, reason: str = "request", diagnostic: Diagnostic | None = None
    ) -> Sandbox:
        # A failed sandbox has no processes, and stays `failed` to show that its setup is incomplete.
        if sandbox.state in (State.STOPPED, State.FAILED) or sandbox.started_at is None:
            return sandbox
        if sandbox.state is State.DELETING:
            raise wrong_state(sandbox, "stop")
        await self._backend.stop(sandbox.machine, self._context.settings.stop_grace)
        return await self._save_transition(sandbox, State.STOPPED, actor, reason, diagnostic)

    async def delete(self, sandbox: Sandbox, actor: str, reason: str = "request") -> int:
        """Delete a sandbox in any state. Returns the bytes freed."""
        records = self._records
        if sandbox.state is not State.DELETING:
            sandbox = await self._save_transition(sandbox, State.DELETING, actor, reason, None)
        freed = await self._backend.delete(sandbox.machine)
        type = "sandbox.purge" if sandbox.reason == "purge" else "sandbox.deleted"
        event_data = {
            "reason": sandbox.reason,
            "freed_bytes": freed,
            "external_user_id": sandbox.external.user_id,
        }
        await self._context.store.remove(sandbox.id, [records.event(sandbox, type, actor, **event_data)])
        self._context.sweeper.on_sandbox_deleted()
        return freed

    async def detach(self, sandbox: Sandbox, actor: str) -> None:
        """Soft-delete a sandbox: its owner keeps the disk."""
        if sandbox.state is State.DELETING or sandbox.started_at is None:
            raise wrong_state(sandbox, "keep the disk of")
        await self._backend.stop(sandbox.machine, self._context.settings.stop_grace)
        sandbox = replace(sandbox, clocks=Timers(), spec=replace(sandbox.spec, env={}))
        await self._records.save(
            *self._records.transition(sandbox, State.DETACHED, "sandbox.detached", actor)
        )
        self._context.sweeper.on_sandbox_deleted()

    async def undo_create(self, sandbox: Sandbox, cause: Exception) -> None:
        await self._backend.delete(sandbox.machine)
        message = cause.message if isinstance(cause, SandlotError) else "an internal error"
        event = self._records.event(sandbox, "sandbox.create-failed", message=message)
        await self._context.store.remove(sandbox.id, [event])

    async def fail_create(self, sandbox: Sandbox, cause: SandlotError, *, has_disk: bool) -> None:
        """Mark a create as failed. The record and any disk are kept for debugging."""
        if has_disk:
            await self._backend.keep(sandbox.machine)
            sandbox = replace(sandbox, started_at=self._context.now())
        else:
            await self._backend.delete(sandbox.machine)
        advice = "Start it as it is, or create another." if has_disk else "Delete it, and create another."
        await self._fail(sandbox, SYSTEM, cause, cause.code, advice)

    async def _fail(
        self, sandbox: Sandbox, actor: str, cause: SandlotError, reason: str, advice: str
    ) -> None:
        await self._backend.stop(sandbox.machine, 0)
        why = (
            Diagnostic(*cause.diagnostic_fields)
            if isinstance(cause, StepFailed)
            else Diagnostic(reason, cause.message, advice)
        )
        await self._records.save(
            *self._records.transition(sandbox, State.FAILED, "sandbox.failed", actor, why.reason, why)
        )

    async def on_main_command_exit(self, ended: Sandbox, status: CommandStatus) -> None:
        """Stop a sandbox whose main command has ended. Takes the lock itself."""
        guest = self._backend.guest(ended.machine)

        async def stop(sandbox: Sandbox) -> None:
            if sandbox.state in (State.RUNNING, State.PAUSED) and guest.alive:  # not restarted meanwhile
                message = f"The main command ended with exit code {status.exit_code}."
                why = Diagnostic("completed", message, "Read its logs, or start it to run the command again.")
                sandbox = replace(sandbox, exit_code=status.exit_code)
                if (
                    self._context.coordinator.replicated
                ):  # there it shows as stopped before the record is saved
                    sandbox = await self._records.save(sandbox)
                await self.stop(sandbox, SYSTEM, "completed", why)

        await self._records.change(ended.id, stop)

    async def boot_temporarily(
        self, sandbox: Sandbox, work: Callable[[Guest], Awaitable[T]], *, files: bool = False
    ) -> T:
        """Boot a stopped sandbox for as long as `work` takes. Its state stays `stopped`.

        A stop or delete interrupts `work`. With `files`, its volumes are attached and the timeout is longer.
        """
        await self._admission.admit(sandbox)
        await self._backend.start(sandbox.machine, sandbox.spec.limits)
        try:
            if files:
                await self._guest_setup.prepare_for_file_access(sandbox)
            async with (
                self._records.interrupts.interruptible(sandbox.id),
                asyncio.timeout(_TRANSFER_TIMEOUT if files else _TEMPORARY_BOOT_TIMEOUT),
            ):
                return await work(self._backend.guest(sandbox.machine))
        except TimeoutError:
            raise SandboxFault(
                "the call on the stopped sandbox took too long. Start it, and try again."
            ) from None
        except Interrupted:
            raise NotRunning("the call was interrupted by a stop, a delete or a shutdown.") from None
        finally:
            await self._backend.stop(sandbox.machine, _CLEANUP_GRACE if files else 0)

    async def on_machine_exit(self, machine: str) -> None:
        """Record the sandbox as stopped if its machine exited unexpectedly. Takes the lock itself."""

        async def record_if_exited(sandbox: Sandbox) -> None:
            if sandbox.state in (State.RUNNING, State.PAUSED) and not await self._is_alive(machine):
                await self._record_exit(sandbox)

        if sandbox := await self._context.store.by_machine(machine):
            with suppress(NotFound):
                await self._records.change(sandbox.id, record_if_exited)

    async def _record_exit(self, sandbox: Sandbox) -> Sandbox:
        why = self._backend.exit_reason(sandbox.machine) or _AGENT_LOST
        return await self.stop(sandbox, SYSTEM, why.reason, why)

    async def _is_alive(self, machine: str) -> bool:
        if self._context.coordinator.replicated:  # another replica may have restarted the machine
            found = await self._backend.find(machine)
            return found is not None and found.state is not State.STOPPED
        try:
            return self._backend.guest(machine).alive
        except NotRunning:
            return False

    async def _save_transition(
        self, sandbox: Sandbox, state: State, actor: str, reason: str, diagnostic: Diagnostic | None
    ) -> Sandbox:
        sandbox, events = self._records.transition(
            sandbox, state, f"sandbox.{state}", actor, reason, diagnostic
        )
        if reason in _EVENT_BY_REASON:
            event_data: dict[str, Any] = {"exit_code": sandbox.exit_code} if reason == "completed" else {}
            events.insert(0, self._records.event(sandbox, _EVENT_BY_REASON[reason], **event_data))
        return await self._records.save(sandbox, events)

"""The state machine. Each step takes a record locked by `SandboxRecords.change`, and returns the new one.

The backend acts first and the record follows, so after a crash the machine tells the truth. The two
exceptions, `creating` and `deleting`, are written first so that recovery can undo or finish them.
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

# In seconds. A start waits behind a visit.
_TEMPORARY_BOOT_TIMEOUT = 30
_TRANSFER_TIMEOUT = 120
_CLEANUP_GRACE = 0.5  # for the agent to remove what a write that was given up has left

# The audit events of what the server does by itself, by the reason that it gives.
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
        self, context: Context, records: SandboxRecords, admission: Admission, boot: GuestSetup
    ) -> None:
        self._context = context
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._guest_setup = boot

    async def start_or_resume(
        self, sandbox: Sandbox, actor: str, reason: str = "request", *, memory_restored: bool = False
    ) -> Sandbox:
        """To `running`, from paused, stopped or failed. A `revived` one has a snapshot's processes."""
        records = self._records
        if sandbox.state is State.RUNNING:
            if await self._is_alive(sandbox.machine):
                return sandbox
            sandbox = await self._record_exit(sandbox)  # which no one has noticed yet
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
                        except Unavailable:  # the record cannot follow the machine, so the machine goes back
                            await self.save_memory(sandbox)
                raise

        sandbox = await records.save(
            *records.transition(sandbox, State.CREATING, "sandbox.starting", actor, reason)
        )
        try:
            if not memory_restored:
                await self._backend.stop(sandbox.machine, 0)  # whatever a failed step left
            await self._backend.start(sandbox.machine, sandbox.spec.limits)
            await self._guest_setup.prepare_guest(sandbox, memory_restored=memory_restored)
        except Interrupted:
            await self.stop(sandbox, actor, Interrupted.code)
            raise
        except SandlotError as error:
            await self._fail(
                sandbox, actor, error, "start_failed", "Mend the cause and start it again; its disk is kept."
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
        """Of one that had hibernated, and is only frozen after a wake that was undone."""
        await self._records.save(self._with_hibernation_timer(sandbox))

    async def save_memory(self, sandbox: Sandbox) -> int:
        """Hibernate a paused one's machine. Returns the bytes that it had in memory: none if it slept."""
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
        # One that failed has no processes, and goes on saying that it is not whole.
        if sandbox.state in (State.STOPPED, State.FAILED) or sandbox.started_at is None:
            return sandbox
        if sandbox.state is State.DELETING:
            raise wrong_state(sandbox, "stop")
        await self._backend.stop(sandbox.machine, self._context.settings.stop_grace)
        return await self._save_transition(sandbox, State.STOPPED, actor, reason, diagnostic)

    async def delete(self, sandbox: Sandbox, actor: str, reason: str = "request") -> int:
        """From any state. Returns the bytes freed."""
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
        """A soft delete: the sandbox goes, and its disk stays with its owner."""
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
        """Keep the record, to say why, and the disk if there is one, to be looked into."""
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
            if sandbox.state in (State.RUNNING, State.PAUSED) and guest.alive:  # not started anew meanwhile
                message = f"The main command ended with exit code {status.exit_code}."
                why = Diagnostic("completed", message, "Read its logs, or start it to run the command again.")
                sandbox = replace(sandbox, exit_code=status.exit_code)
                if (
                    self._context.coordinator.replicated
                ):  # where it shows as stopped before its record says so
                    sandbox = await self._records.save(sandbox)
                await self.stop(sandbox, SYSTEM, "completed", why)

        await self._records.change(ended.id, stop)

    async def boot_temporarily(
        self, sandbox: Sandbox, work: Callable[[Guest], Awaitable[T]], *, files: bool = False
    ) -> T:
        """Boot a stopped sandbox for as long as `work` takes. It stays `stopped` to everyone else.

        A stop or a delete cuts `work` short. With `files` it has its volumes, and time for a transfer.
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
            raise NotRunning("a stop, a delete or a shutdown cut the call short.") from None
        finally:
            await self._backend.stop(sandbox.machine, _CLEANUP_GRACE if files else 0)

    async def on_machine_exit(self, machine: str) -> None:
        """If the machine's compute has ended unasked, record it as stopped. Takes the lock itself."""

        async def record_it(sandbox: Sandbox) -> None:
            if sandbox.state in (State.RUNNING, State.PAUSED) and not await self._is_alive(machine):
                await self._record_exit(sandbox)

        if sandbox := await self._context.store.by_machine(machine):
            with suppress(NotFound):
                await self._records.change(sandbox.id, record_it)

    async def _record_exit(self, sandbox: Sandbox) -> Sandbox:
        why = self._backend.exit_reason(sandbox.machine) or _AGENT_LOST
        return await self.stop(sandbox, SYSTEM, why.reason, why)

    async def _is_alive(self, machine: str) -> bool:
        if (
            self._context.coordinator.replicated
        ):  # what this server knows of it may be from before another's start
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

"""Hibernation: moves a paused sandbox's memory to disk. It stays `paused`, and resumes as usual."""

from dataclasses import replace

from sandlot.backends.storage import MemoryNotSaved, needs_gvisor_error
from sandlot.core.context import Context
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle, wrong_state
from sandlot.model.errors import SandlotError
from sandlot.model.events import SYSTEM
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, SandboxRef, State


class Hibernation:
    def __init__(self, context: Context, records: SandboxRecords, lifecycle: Lifecycle) -> None:
        self._backend = context.backend
        self._records = records
        self._lifecycle = lifecycle

    async def hibernate(self, caller: Caller, ref: SandboxRef) -> Sandbox:
        """Hibernate a sandbox. If its memory cannot be saved, it returns to its previous state."""

        async def work(sandbox: Sandbox) -> Sandbox:
            if sandbox.state not in (State.RUNNING, State.PAUSED):
                raise wrong_state(sandbox, "hibernate")
            if not self._backend.saves_memory(sandbox.machine):
                raise needs_gvisor_error("hibernating")
            paused = await self._lifecycle.pause(sandbox, caller.name)
            try:
                return await self._hibernate(paused, caller.name)
            except MemoryNotSaved:
                if sandbox.state is State.RUNNING:
                    await self._lifecycle.start_or_resume(paused, caller.name)
                raise

        return await self._records.change_as_caller(caller, ref, work)

    async def hibernate_when_due(self, sandbox: Sandbox) -> None:
        """Try to hibernate, once per pause, and record a failure as an event. Needs the sandbox's lock."""
        try:
            await self._hibernate(sandbox, SYSTEM)
        except SandlotError as error:
            event = self._records.event(sandbox, "sandbox.hibernate-failed", message=error.message)
            await self._records.save(replace(sandbox, hibernate_at=None), [event])

    async def _hibernate(self, sandbox: Sandbox, actor: str) -> Sandbox:
        size = await self._lifecycle.save_memory(sandbox)
        if sandbox.hibernated and not size:
            return sandbox
        event = self._records.event(sandbox, "sandbox.hibernated", actor, memory_bytes=size)
        return await self._records.save(replace(sandbox, hibernate_at=None, hibernated=True), [event])

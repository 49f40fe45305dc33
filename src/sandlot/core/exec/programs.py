"""Programs: background commands with a record, so they keep their id on restart and can be deleted.

The leader handles all of them.
"""

import asyncio
import json
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, suppress
from dataclasses import asdict, replace

from sandlot.core.background_tasks import Locks
from sandlot.core.context import Context
from sandlot.core.encryption import decrypt, encrypt
from sandlot.core.exec.idle_limits import IdleLimits, check_idle_limit
from sandlot.core.exec.service import Commands
from sandlot.core.monitoring.process_usage import ProcessUsage, process_usage
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.model.errors import NotFound, SandlotError
from sandlot.model.guest import CommandRequest, Phase
from sandlot.model.identity import Caller, Scope
from sandlot.model.program_state import ProgramState
from sandlot.model.programs import Program, PromptProtocol
from sandlot.model.sandbox import Sandbox, SandboxRef, State

_SWEEP_TIMEOUT = 5  # seconds, for one sandbox's list of commands
_MAX_LISTED = 10_000


def no_such_program(id: str) -> NotFound:
    message = (
        f"there is no program {id[:128]!r} in this sandbox. Only the latest 100 that have ended are kept."
    )
    return NotFound(message, code="program_gone")


class Programs:
    def __init__(
        self, context: Context, records: SandboxRecords, access: SandboxAccess, commands: Commands
    ) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._commands = commands
        # Keyed by machine, because another tenant may reuse a deleted sandbox's id.
        self._saved = context.store.collection("programs", Program)
        # The machines that have programs, and whether a program started since the last sweep.
        self._machines: dict[str, bool] = {}
        self._locks = Locks()
        self.idle_limits = IdleLimits(context, records, commands)

    async def open(self) -> None:
        """Load the saved programs. Call this after recovery."""
        await self.idle_limits.open()
        self._machines |= {key.partition("/")[0]: True for key in await self._saved.read_consistent()}
        self._context.sweeper.register(self.sweep)

    async def start(
        self,
        caller: Caller,
        ref: SandboxRef,
        request: CommandRequest,
        idle_seconds: float = 0,
        dialogue: PromptProtocol | None = None,
    ) -> ProgramState:
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        check_idle_limit(idle_seconds)
        sealed = encrypt(self._context.settings, json.dumps(asdict(request)))
        program = Program(
            f"prg-{secrets.token_hex(8)}", "", self._context.now(), sealed, idle_seconds, dialogue
        )
        return await self._context.tasks.shield(self._launch(caller, sandbox, program, request))

    async def all(self, caller: Caller, ref: SandboxRef) -> Sequence[ProgramState]:
        """The sandbox's programs, oldest first."""
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        programs = (await self._saved.all(f"{sandbox.machine}/")).values()
        statuses = {status.id: status for status in await self._commands.list(caller, sandbox.id)}
        return [
            ProgramState(sandbox, program, self._decrypt_request(program), statuses[program.command_id])
            for program in sorted(programs, key=lambda program: program.created_at)
            if program.command_id in statuses
        ]

    async def get(self, caller: Caller, ref: SandboxRef, id: str) -> ProgramState:
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        if program := await self._saved.get(f"{sandbox.machine}/{id}"):
            try:
                status = await self._commands.status(caller, sandbox.id, program.command_id)
                return ProgramState(sandbox, program, self._decrypt_request(program), status)
            except NotFound as error:
                if error.code != "command_not_found":
                    raise
        raise no_such_program(id)

    async def restart(self, caller: Caller, ref: SandboxRef, id: str) -> ProgramState:
        async def work() -> ProgramState:
            async with self._locks.hold(id):
                old = await self._kill(caller, ref, id)
                return await self._launch(caller, old.sandbox, old.program, old.request)

        return await self._context.tasks.shield(work())

    async def delete(self, caller: Caller, ref: SandboxRef, id: str) -> None:
        """Kill the program and its descendants, and delete its record."""

        async def work() -> None:
            async with self._locks.hold(id):
                await self._saved.delete(f"{(await self._kill(caller, ref, id)).sandbox.machine}/{id}")

        await self._context.tasks.shield(work())

    async def send(self, caller: Caller, found: ProgramState, data: bytes) -> None:
        async def once() -> AsyncIterator[bytes]:
            yield data

        with self.idle_limits.hold(found.sandbox, found.status.id):
            await self._commands.send_input(caller, found.sandbox.id, found.status.id, once(), close=False)

    async def usage(self, caller: Caller, found: ProgramState) -> ProcessUsage:
        """The resource usage of the program's first process."""
        if not found.running:
            return ProcessUsage()
        pid = found.status.pid
        return await self._access.inspect(
            caller, found.sandbox.id, Scope.EXEC, lambda it: process_usage(it, pid)
        )

    async def sweep(self) -> None:
        """Drop the records of deleted sandboxes, and of commands that an agent has forgotten."""
        for machine, grown in list(self._machines.items()):
            sandbox = await self._context.store.by_machine(machine)
            if not sandbox:
                for key in await self._saved.all(f"{machine}/"):
                    await self._saved.delete(key)
                del self._machines[machine]
            elif grown and sandbox.state is State.RUNNING:
                self._machines[machine] = False
                with suppress(SandlotError, TimeoutError):
                    await self._prune(machine)

    async def _prune(self, machine: str) -> None:
        # Read the records first. Each is written after its command starts, so the list below covers them.
        stale = {it.command_id: key for key, it in (await self._saved.all(f"{machine}/")).items()}
        guest, listed = self._context.backend.guest(machine), 0
        async with asyncio.timeout(_SWEEP_TIMEOUT), aclosing(guest.commands()) as statuses:
            async for status in statuses:
                stale.pop(status.id, None)
                if (listed := listed + 1) > _MAX_LISTED:
                    break
        for command_id, key in stale.items():
            async with self._locks.hold(key.partition("/")[2]):
                if (program := await self._saved.get(key)) and program.command_id == command_id:
                    await self._saved.delete(key)

    async def _launch(
        self, caller: Caller, sandbox: Sandbox, program: Program, request: CommandRequest
    ) -> ProgramState:
        status = await self._commands.start(caller, sandbox.id, request)
        program = replace(program, command_id=status.id)
        event = self._records.event(
            sandbox,
            "program.started",
            caller.name,
            program_id=program.id,
            command_id=status.id,
            pid=status.pid,
            repl=program.dialogue is not None,
        )
        await self._saved.put(f"{sandbox.machine}/{program.id}", program, [event])
        self._machines[sandbox.machine] = True
        await self.idle_limits.apply(sandbox, status.id, program.idle_seconds)
        return ProgramState(sandbox, program, request, status)

    async def _kill(self, caller: Caller, ref: SandboxRef, id: str) -> ProgramState:
        found = await self.get(caller, ref, id)
        if found.status.phase is not Phase.LOST and found.sandbox.state is not State.STOPPED:
            await self._commands.kill(caller, found.sandbox.id, found.status.id)
        return found

    def _decrypt_request(self, program: Program) -> CommandRequest:
        fields = json.loads(decrypt(self._context.settings, program.sealed_request))
        return CommandRequest(**fields | {"terminal": fields["terminal"] and tuple(fields["terminal"])})

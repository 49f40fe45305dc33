"""Kills commands that have been idle for too long. Time spent paused does not count."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sandlot.core.background_tasks import retry_on_outage
from sandlot.core.context import Context
from sandlot.core.exec.service import Commands
from sandlot.core.records import SandboxRecords
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandboxFault
from sandlot.model.guest import Phase
from sandlot.model.identity import Caller, Scope
from sandlot.model.programs import IdleLimit
from sandlot.model.sandbox import Sandbox, SandboxRef, State

_MIN_POLLS = 4  # polls during one idle limit
_MAX_POLL_INTERVAL = 15  # seconds


def check_idle_limit(seconds: float) -> None:
    validation.check_seconds("idle_timeout_seconds", seconds)
    if 0 < seconds < 0.5:
        message = "idle_timeout_seconds must be 0, or at least half a second."
        raise Invalid(message, field="idle_timeout_seconds")


class IdleLimits:
    def __init__(self, context: Context, records: SandboxRecords, commands: Commands) -> None:
        self._context = context
        self._records = records
        self._commands = commands
        self._saved = context.store.collection("idle-limits", IdleLimit)
        self._limits: dict[str, IdleLimit] = {}
        self._holds: Counter[str] = Counter()
        self._used: set[str] = set()  # commands used since the last poll

    async def open(self) -> None:
        for key, limit in (await self._saved.read_consistent()).items():
            self._enforce(key, limit)

    async def set(self, caller: Caller, ref: SandboxRef, command_id: str, seconds: float) -> None:
        """Set a command's idle limit, counted from now. 0 removes the limit."""
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        check_idle_limit(seconds)
        if (await self._commands.status(caller, sandbox.id, command_id)).phase is not Phase.RUNNING:
            raise Conflict("the command has ended.", code="command_ended")
        await self.apply(sandbox, command_id, seconds)

    async def apply(self, sandbox: Sandbox, command_id: str, seconds: float) -> None:
        key = f"{sandbox.machine}/{command_id}"
        if seconds:
            await self._saved.put(key, limit := IdleLimit(sandbox.machine, command_id, seconds))
            self._enforce(key, limit)
        elif self._limits.pop(key, None):
            await self._saved.delete(key)

    @contextmanager
    def hold(self, sandbox: Sandbox, command_id: str) -> Iterator[None]:
        """The command counts as in use for the whole block."""
        key = f"{sandbox.machine}/{command_id}"
        self._holds[key] += 1
        try:
            yield
        finally:
            self._holds -= Counter([key])
            if key in self._limits:
                self._used.add(key)

    def _enforce(self, key: str, limit: IdleLimit) -> None:
        async def enforce() -> None:
            with suppress(NotFound, NotRunning):
                await retry_on_outage(lambda: self._watch(key, limit))
            self._used.discard(key)
            if self._limits.get(key) is limit:
                await self._saved.delete(key)
                del self._limits[key]

        self._limits[key] = limit
        self._context.tasks.spawn(enforce(), cancel_on_shutdown=True)

    async def _watch(self, key: str, limit: IdleLimit) -> None:
        # Count polls instead of seconds, because a poll blocks for as long as the sandbox is paused.
        polls = max(_MIN_POLLS, math.ceil(limit.seconds / _MAX_POLL_INTERVAL))
        silent, written = 0, -1
        while self._limits.get(key) is limit:
            sandbox = await self._context.store.by_machine(limit.machine)
            if not sandbox or sandbox.state not in (State.RUNNING, State.PAUSED):
                return
            if sandbox.state is State.RUNNING:
                guest = self._context.backend.guest(limit.machine)
                with suppress(SandboxFault):
                    status = await guest.status(limit.command_id)
                    if status.phase is not Phase.RUNNING:
                        return
                    used = key in self._used or key in self._holds
                    silent = 0 if used or status.output_bytes != written else silent + 1
                    written = status.output_bytes
                    self._used.discard(key)
                    if silent >= polls and self._limits.get(key) is limit:
                        event = self._records.event(sandbox, "command.idle-kill", command_id=limit.command_id)
                        await self._context.store.append([event])
                        await guest.kill(limit.command_id)
                        return
            await asyncio.sleep(limit.seconds / polls)

"""One-shot runs: create a sandbox, run one command in it, and always delete it.

A run's record names its sandbox before the sandbox exists, so the next server can clean up after a crash.
With replicas, the one that started a run holds its lock and serves it.
"""

import asyncio
import secrets
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from sandlot.coordination.interface import ForwardToReplica, LockCallbacks
from sandlot.core.context import Context
from sandlot.core.exec.run_store import OutputBuffer, RunStore, chunks_after
from sandlot.core.exec.service import Commands, check_command
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.model import ids, validation
from sandlot.model.errors import Invalid, NotFound, SandlotError
from sandlot.model.events import SYSTEM, Event
from sandlot.model.guest import CommandRequest, Phase
from sandlot.model.identity import Caller, Scope
from sandlot.model.requests import CreateRequest
from sandlot.model.runs import DEFAULT_TIMEOUT, Run, RunState, RunWithOutput
from sandlot.model.sandbox import Sandbox, Tier, Timers

MAX_TIMEOUT = 30 * 86400

_HARD_TTL_MARGIN = 300  # seconds past the timeout at which the sandbox's own deadline deletes it
_START_TIMEOUT = 10  # seconds during which a detached run's failure is returned to the caller
_INTERRUPTED = "the server ended before the run did. Run it again."


@dataclass(slots=True)
class _ActiveRun:
    run: Run
    output: OutputBuffer = field(default_factory=OutputBuffer)
    outcome: RunState = RunState.FAILED
    # True once the command started or the run's id was returned. Until then, a failure rejects the request.
    known: bool = False
    refusal: SandlotError | ForwardToReplica | None = None
    interrupted: bool = False
    limit: asyncio.Timeout | None = None
    changed: asyncio.Event = field(default_factory=asyncio.Event)

    def update(self, **changes: Any) -> None:
        self.run = replace(self.run, **changes)
        changed, self.changed = self.changed, asyncio.Event()
        changed.set()

    def interrupt(self, outcome: RunState, error: str | None = None) -> None:
        """End the command, or prevent it from starting. An existing result is kept."""
        if not self.interrupted and self.run.exit_code is None and self.run.error is None:
            self.interrupted, self.outcome = True, outcome
            self.update(error=error)
            if self.limit:
                self.limit.reschedule(0)

    async def wait(self) -> RunWithOutput:
        while self.run.ended_at is None:
            await self.changed.wait()
        if self.refusal:
            raise self.refusal
        return self.run, self.output.chunks

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self.update(**{name: time.monotonic() - began})


class Runs:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        lifecycle: Lifecycle,
        commands: Commands,
        create: Callable[[Caller, CreateRequest], Awaitable[Sandbox]],
    ) -> None:
        self._context = context
        self._records = records
        self._lifecycle = lifecycle
        self._commands = commands
        self._create = create
        self._run_store = RunStore(context)
        self._active: dict[str, _ActiveRun] = {}
        self._locks = context.coordinator.locks("runs", LockCallbacks(on_abandoned=self._finish_interrupted))

    async def open(self) -> None:
        for run in await self._run_store.open():
            if not self._context.coordinator.replicated:
                await self._finish_interrupted(run.id)
        self._context.tasks.run_periodically(self._run_store.trim)

    def close(self) -> None:
        for live in self._active.values():
            live.interrupt(RunState.FAILED, _INTERRUPTED)

    @property
    def active_count(self) -> int:
        return len(self._active)

    async def run(
        self,
        caller: Caller,
        create_request: CreateRequest,
        request: CommandRequest,
        stdin: bytes = b"",
        detach: bool = False,
    ) -> RunWithOutput:
        """Start a run, and wait for its end or, with `detach`, its start.

        A disconnect before then cancels it.
        """
        validation.require_scope(caller, Scope.WRITE)
        validation.require_scope(caller, Scope.EXEC)
        check_command(request)
        timeout = request.timeout or DEFAULT_TIMEOUT
        validation.check_range("timeout_seconds", timeout, 0.001, MAX_TIMEOUT)
        run = Run(f"run-{secrets.token_hex(12)}", caller.owner, ids.new_id(), self._context.now())
        timers = Timers(hard_ttl_seconds=timeout + _HARD_TTL_MARGIN)
        create_request = replace(create_request, id=run.sandbox_id, tier=Tier.EPHEMERAL, clocks=timers)
        live = self._active[run.id] = _ActiveRun(run)
        self._context.tasks.spawn(
            self._run_to_completion(live, caller, create_request, replace(request, timeout=timeout), stdin)
        )
        try:
            if detach:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_START_TIMEOUT):
                        while not (live.known or live.refusal):
                            await live.changed.wait()
                if not live.refusal:
                    live.known = True
                    return live.run, live.output.chunks
            return await live.wait()
        except asyncio.CancelledError:
            live.interrupt(RunState.CANCELLED)
            raise

    async def get(self, caller: Caller, id: str, offset: int = 0) -> RunWithOutput:
        """The run, and its output so far from `offset`. The output is complete if the run has ended."""
        validation.require_scope(caller, Scope.EXEC)
        live = self._active.get(id)
        run = live.run if live else await self._run_store.get(id)
        if run and not live and run.ended_at is None:
            await self._locks.forward_if_held_elsewhere(id)
            run = await self._run_store.latest(id)
        oldest = self._context.now() - self._context.settings.run_retention
        if (
            not run
            or not (caller.is_operator or run.owner == caller.owner)
            or (run.ended_at is not None and run.ended_at <= oldest)
        ):
            message = f"there is no such run: {id[:128]!r}. It may have ended too long ago."
            raise NotFound(message, code="run_not_found")
        if not 0 <= offset <= run.output_bytes:
            message = f"cursor must be from 0 to {run.output_bytes}, which is all that the run has written."
            raise Invalid(message, code="bad_cursor", field="cursor")
        return run, chunks_after(live.output.chunks if live else await self._run_store.output(id), offset)

    async def follow(self, caller: Caller, id: str, offset: int) -> AsyncGenerator[RunWithOutput]:
        """Like `get`, repeated at each change until the run ends. A slow reader does not slow the command."""
        live = self._active.get(id)
        run, chunks = await self.get(caller, id, offset)
        yield run, chunks
        while live and run.ended_at is None:
            offset = run.output_bytes
            if live.run is run:
                await live.changed.wait()
            run = live.run
            yield run, chunks_after(live.output.chunks, offset)

    async def cancel(self, caller: Caller, id: str) -> RunWithOutput:
        """Cancel a run and wait until its sandbox is deleted. A run that has ended is unchanged."""
        live = self._active.get(id)
        reading = await self.get(caller, id)
        if not live:
            return reading
        live.interrupt(RunState.CANCELLED)
        return await live.wait()

    async def _run_to_completion(
        self,
        live: _ActiveRun,
        caller: Caller,
        create_request: CreateRequest,
        request: CommandRequest,
        stdin: bytes,
    ) -> None:
        async with AsyncExitStack() as held:
            try:
                await self._create_and_execute(live, held, caller, create_request, request, stdin)
            finally:
                live.limit = None
                await self._finish(live)

    async def _create_and_execute(
        self,
        live: _ActiveRun,
        held: AsyncExitStack,
        caller: Caller,
        create_request: CreateRequest,
        request: CommandRequest,
        stdin: bytes,
    ) -> None:
        try:
            with live.timing("create_seconds"):
                await held.enter_async_context(self._locks.hold(live.run.id))
                await self._run_store.create(live.run)
                live.update(sandbox_name=(await self._create(caller, create_request)).name)
            if not live.interrupted:
                with live.timing("exec_seconds"), suppress(TimeoutError):
                    async with asyncio.timeout(None) as live.limit:
                        await self._execute(live, caller, request, stdin)
        except ForwardToReplica as forward:
            live.refusal = forward
        except SandlotError as error:
            live.refusal = None if live.known else error
            live.update(error=error.message)
        except Exception:
            live.update(error="the server had an internal error. Its log has the details.")
            raise

    async def _finish_interrupted(self, id: str) -> None:
        if (run := await self._run_store.latest(id)) and run.ended_at is None:
            await self._finish(_ActiveRun(replace(run, error=_INTERRUPTED), known=True))

    async def _execute(self, live: _ActiveRun, caller: Caller, request: CommandRequest, stdin: bytes) -> None:
        async with self._commands.stream(caller, live.run.sandbox_id, request, stdin) as output:
            live.known = True
            live.update(state=RunState.RUNNING)
            async for chunk in output:
                live.output.add(chunk.source, chunk.data)
                live.update(output_bytes=live.output.end)
        status = output.status
        live.outcome = RunState.KILLED if status.phase is Phase.KILLED else RunState.EXITED
        live.update(
            exit_code=status.exit_code, timed_out=status.timed_out, oom_killed=status.oom_killed, error=None
        )

    async def _finish(self, live: _ActiveRun) -> None:
        def delete(sandbox: Sandbox) -> Awaitable[int]:
            return self._lifecycle.delete(sandbox, SYSTEM, "run_ended")

        try:
            with live.timing("cleanup_seconds"), suppress(NotFound):
                await self._records.change_as_caller(
                    Caller(live.run.owner), live.run.sandbox_id, delete, detached=True, urgent=True
                )
        except SandlotError as error:  # the reaper tries again
            live.update(cleanup_error=error.message)
        finally:
            await self._record(live)

    async def _record(self, live: _ActiveRun) -> None:
        now = self._context.now()
        run = replace(live.run, state=live.outcome, ended_at=now)
        event_data = {"run_id": run.id, "state": run.state, "exit_code": run.exit_code}
        try:
            if live.refusal:
                await self._run_store.delete(run.id)
            else:
                event = Event("run.ended", now, run.owner, SYSTEM, run.sandbox_id, data=event_data)
                await self._run_store.finish(run, live.output.chunks, event)
        finally:
            live.update(state=run.state, ended_at=now)
            self._active.pop(run.id, None)

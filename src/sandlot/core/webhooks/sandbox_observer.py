"""Collects program exits, file changes and published events from sandboxes that have a bound webhook.

Program output is kept only in memory, and is never written to the event log.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import partial
from uuid import UUID

from sandlot.backends.guest import Guest
from sandlot.core.background_tasks import retry_on_outage
from sandlot.core.context import Context
from sandlot.core.encryption import decrypt
from sandlot.core.records import SandboxRecords
from sandlot.core.webhooks import published_events
from sandlot.model.errors import NotFound, NotRunning, SandlotError, SetupError
from sandlot.model.events import Event, EventQuery
from sandlot.model.guest import FileEvent, GuestPath, OutputStream
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.webhooks import SandboxBinding

_Collector = Callable[[UUID, SandboxBinding, asyncio.Event], Awaitable[None]]

_TIMEOUT = 10  # seconds
_OUTPUT_TAIL_BYTES = 2048  # the last bytes of stdout, and of stderr
_MAX_OUTPUT_TAILS = 1024
_ADOPT_EVENT_LIMIT = 1000  # events that a new server searches for unfinished programs
# The event log is shared, and a sandbox could flood it with file changes.
_MAX_CHANGES_PER_MINUTE = 600
_WATCH_RETRY_DELAY = 1  # seconds


class SandboxObserver:
    def __init__(self, context: Context, records: SandboxRecords) -> None:
        self._context = context
        self._records = records
        # Each event is set when its collector is ready.
        self._collectors: dict[UUID | None, dict[asyncio.Task[None], asyncio.Event]] = {}
        self._output_tails: dict[str, dict[str, str]] = {}  # by command, oldest first

    def on_event(self, event: Event, binding: SandboxBinding) -> None:
        assert event.sandbox_id
        if event.type == "program.started":
            self._context.tasks.spawn(
                retry_on_outage(partial(self._record_program_exit, event.sandbox_id, event)),
                cancel_on_shutdown=True,
            )
        elif event.type == "sandbox.started":
            self._start_observing(event.sandbox_id, binding)

    async def adopt(self, sandbox: Sandbox, binding: SandboxBinding) -> None:
        """Resume observing a sandbox after a server restart."""
        query = EventQuery(
            sandbox.owner, sandbox.id, ("program.*",), limit=_ADOPT_EVENT_LIMIT, newest_first=True
        )
        latest = {it.data["command_id"]: it for it in reversed(await self._context.store.events(query))}
        for event in latest.values():
            self.on_event(event, binding)
        self._start_observing(sandbox.id, binding)

    async def wait_until_observing(self, id: UUID) -> None:
        """Wait until the collectors of a newly started sandbox are ready, so that no event is missed."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT):
                for ready in self._collectors.get(id, {}).values():
                    await ready.wait()

    def stop_observing(self, id: UUID | None) -> None:
        for task in self._collectors.pop(id, ()):
            task.cancel()

    async def close(self) -> None:
        tasks = [task for collectors in self._collectors.values() for task in collectors]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def enrich(self, event: Event) -> Event:
        """Add the data that the event log omits or stores encrypted."""
        more: dict[str, str] = {}
        if event.type == "program.ended":
            more = self._output_tails.get(event.data["command_id"], {})
        elif event.type == published_events.PUBLISHED:
            with suppress(SetupError):  # decrypting the webhook's secret fails too, and reports the error
                more = {"json": decrypt(self._context.settings, event.data["sealed"])}
        return replace(event, data=event.data | more)

    def _start_observing(self, id: UUID, binding: SandboxBinding) -> None:
        """Start the collectors, which run until the sandbox stops."""

        async def run_collector(collector: _Collector, ready: asyncio.Event) -> None:
            try:
                await retry_on_outage(partial(collector, id, binding, ready))
            except SandlotError as error:
                if not isinstance(error, NotRunning) and (sandbox := await self._context.store.get(id)):
                    event = self._records.event(sandbox, "webhook.hindered", message=error.message)
                    await self._context.store.append([event])
            finally:
                ready.set()

        self.stop_observing(id)
        collectors = self._collectors[id] = {}
        for wanted, collector in (
            (binding.watch_dir, self._watch_files),
            (binding.inbox_port, self._collect_published_events),
        ):
            if wanted:
                ready = asyncio.Event()
                collectors[asyncio.create_task(run_collector(collector, ready))] = ready

    async def _collect_published_events(
        self, id: UUID, binding: SandboxBinding, ready: asyncio.Event
    ) -> None:
        sandbox, guest = await self._get_guest(id)
        await published_events.collect(
            self._context, self._records, sandbox, guest, binding.inbox_port, ready
        )

    async def _get_guest(self, id: UUID) -> tuple[Sandbox, Guest]:
        """Get the guest without resuming the sandbox or counting as activity.

        A call to a paused sandbox waits until it resumes.
        """
        sandbox = await self._context.store.read_consistent(id)
        if not sandbox or sandbox.state not in (State.RUNNING, State.PAUSED):
            raise NotRunning("the sandbox is not running.")
        return sandbox, self._context.backend.guest(sandbox.machine)

    async def _record_program_exit(self, id: UUID, started: Event) -> None:
        command_id = started.data["command_id"]
        tails = {"stdout": b"", "stderr": b""}
        with suppress(NotRunning, NotFound):
            sandbox, guest = await self._get_guest(id)
            with guest.output(command_id, 0, follow=True) as output:
                await output.wait_started()
                async for chunk in output:
                    name = "stderr" if chunk.source is OutputStream.STDERR else "stdout"
                    tails[name] = (tails[name] + chunk.data[-_OUTPUT_TAIL_BYTES:])[-_OUTPUT_TAIL_BYTES:]
            status = output.status
            if status.exited_at is None:  # the sandbox stopped first, which has its own event
                return
            self._output_tails[command_id] = {
                name: tail.decode(errors="replace") for name, tail in tails.items()
            }
            if len(self._output_tails) > _MAX_OUTPUT_TAILS:
                del self._output_tails[next(iter(self._output_tails))]
            event_data = started.data | {
                "exit_code": status.exit_code,
                "duration_ms": round((status.exited_at - status.started_at) * 1000),
            }
            await self._context.store.append([self._records.event(sandbox, "program.ended", **event_data)])

    async def _watch_files(self, id: UUID, binding: SandboxBinding, ready: asyncio.Event) -> None:
        now, (sandbox, guest) = self._context.now, await self._get_guest(id)
        directory = GuestPath(binding.watch_dir, sandbox.spec.workdir, sandbox.spec.user)
        await guest.ensure_directory(directory)
        since, count = now(), 0
        while True:
            with suppress(NotFound):  # it was removed, and may come back
                async with aclosing(guest.watch(directory, recursive=True)) as batches:
                    async for batch in batches:
                        ready.set()
                        if now() >= since + 60:
                            since, count = now(), 0
                        changes, remaining = list(dict.fromkeys(batch)), _MAX_CHANGES_PER_MINUTE - count
                        if len(changes) > remaining:
                            changes[max(remaining, 0) :] = (
                                [FileEvent("overflow", directory.path)] if remaining >= 0 else []
                            )
                        count += len(changes)
                        await self._record(sandbox, changes)
            await asyncio.sleep(_WATCH_RETRY_DELAY)

    async def _record(self, sandbox: Sandbox, changes: list[FileEvent]) -> None:
        events = [
            self._records.event(sandbox, "file.changed", change=it.type, path=it.path) for it in changes
        ]
        if events:
            await self._context.store.append(events)

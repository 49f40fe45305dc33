"""Sandboxes' current and recent resource usage. The history is in memory; reading it is not activity.

With replicas, the leader keeps the history. It samples only sandboxes whose history was requested, because
each sample is a network call.
"""

import asyncio
import time
from array import array
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import astuple, dataclass, field

from sandlot.core.context import Context
from sandlot.core.events import Events
from sandlot.core.records import SandboxRecords
from sandlot.model.errors import SandlotError
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, SandboxQuery, SandboxRef, State
from sandlot.model.usage import Counters, Sample, Usage

MAX_SAMPLES = 720  # per sandbox
IDLE_SAMPLE_STRIDE = 6  # an idle sandbox is sampled once in this many intervals

_SAMPLE_WIDTH = len(Sample._fields)
_RATE_WINDOW = 0.2  # seconds between the two readings that give live rates
_BATCH_SIZE = 20  # sandboxes handled before yielding to the event loop
_IDLE_CPU_PERCENT = 0.05


@dataclass(slots=True)
class _Series:
    cpu: float = 0
    started_at: float = 0
    running: bool = False
    samples_to_skip: int = 0  # nonzero while the sandbox is idle
    rows: "array[float]" = field(default_factory=lambda: array("d"))  # samples, flat: 88 bytes each

    def sample(self, index: int) -> Sample:
        return Sample(*self.rows[index * _SAMPLE_WIDTH : (index + 1) * _SAMPLE_WIDTH or None])

    def latest(self) -> Sample | None:
        """The latest sample since the sandbox last started, because a start resets the counters."""
        return self.sample(-1) if self.rows and self.rows[-_SAMPLE_WIDTH] >= self.started_at else None


def _sample(at: float, usage: Usage, cpu: float, before: Sample | None) -> Sample:
    def rate(name: str) -> float:
        if not before or at <= before.at:
            return 0
        return float(max(getattr(usage, name) - getattr(before, name), 0) / (at - before.at))

    return Sample(
        at=at,
        cpu_percent=min(100 * rate("cpu_seconds") / cpu, 100),
        received_bytes_per_second=rate("received_bytes"),
        sent_bytes_per_second=rate("sent_bytes"),
        **{name: getattr(usage, name) for name in Usage.__dataclass_fields__},
    )


class Metrics:
    def __init__(self, context: Context, records: SandboxRecords, events: Events) -> None:
        self._context = context
        self._records = records
        self._events = events
        self._series: dict[str, _Series] = {}  # by machine, because another tenant may reuse a sandbox id
        self._listed_at_event = -1  # the newest event when the running sandboxes were last listed
        self._requested_at: dict[str, float] = {}  # when the history of each machine was last wanted

    async def live(self, caller: Caller, ref: SandboxRef) -> tuple[Sandbox, Sample]:
        sandbox = await self._records.get(caller, ref)
        machine, cpu = sandbox.machine, sandbox.spec.limits.cpu
        sample = await self._read(machine, cpu, None)
        if sandbox.state is State.RUNNING:
            await asyncio.sleep(_RATE_WINDOW)
            sample = await self._read(machine, cpu, sample)
        if series := self._series.get(machine):
            series.samples_to_skip = 0
        return sandbox, sample

    async def rates(self, sandbox: Sandbox) -> Counters:
        """Each counter's rate per second, measured over the same window as `live`."""
        if sandbox.state is not State.RUNNING:
            return Counters()
        before, began = await self._context.backend.counters(sandbox.machine), time.monotonic()
        await asyncio.sleep(_RATE_WINDOW)
        after, seconds = await self._context.backend.counters(sandbox.machine), time.monotonic() - began
        pairs = zip(astuple(before), astuple(after), strict=True)
        return Counters(*(None if None in (old, new) else max(new - old, 0) / seconds for old, new in pairs))

    async def current_sample(self, sandbox: Sandbox) -> Sample:
        """A sample with rates since the previous one. Only with replicas may it wait for two readings."""
        machine, cpu = sandbox.machine, sandbox.spec.limits.cpu
        before = self._series.get(machine, _Series()).latest()
        if not before and self._context.coordinator.replicated and sandbox.state is State.RUNNING:
            before = await self._read(machine, cpu, None)
            await asyncio.sleep(_RATE_WINDOW)
        return await self._read(machine, cpu, before)

    def history(self, sandbox: Sandbox, start: float | None = None, end: float | None = None) -> list[Sample]:
        """The samples between `start` and `end`, oldest first."""
        if self._context.coordinator.replicated:
            self._context.coordinator.require_leader()
            self._requested_at[sandbox.machine] = self._context.now()
        series = self._series.get(sandbox.machine, _Series())
        samples = map(series.sample, range(len(series.rows) // _SAMPLE_WIDTH))
        return [it for it in samples if (start is None or start <= it.at) and (end is None or it.at <= end)]

    async def sample_all(self) -> float:
        settings = self._context.settings
        oldest = self._context.now() - settings.metrics_retention
        if self._context.coordinator.replicated:
            self._requested_at = {machine: at for machine, at in self._requested_at.items() if at > oldest}
            await self._update_series(self._requested_sandboxes())
        elif (
            newest := await self._events.latest_id()
        ) != self._listed_at_event:  # every state change records an event
            await self._update_series(self._running_sandboxes())
            self._listed_at_event = newest
        for count, (machine, series) in enumerate(list(self._series.items()), 1):
            if series.samples_to_skip:
                series.samples_to_skip -= 1
            elif series.running:
                with suppress(SandlotError):  # one unreadable sandbox must not block the rest
                    await self._append_sample(machine, series)
            while series.rows and (series.rows[0] < oldest or len(series.rows) > MAX_SAMPLES * _SAMPLE_WIDTH):
                del series.rows[:_SAMPLE_WIDTH]
            if not (series.rows or series.running):
                del self._series[machine]
            if count % _BATCH_SIZE == 0:
                await asyncio.sleep(0)
        return settings.metrics_interval

    async def _running_sandboxes(self) -> AsyncIterator[Sandbox]:
        live, before = frozenset([State.RUNNING]), None
        while page := await self._context.store.find(
            SandboxQuery(states=live, before=before, limit=5 * _BATCH_SIZE)
        ):
            for sandbox in page:
                yield sandbox
            before = page[-1].created_at, page[-1].id
            await asyncio.sleep(0)

    async def _requested_sandboxes(self) -> AsyncIterator[Sandbox]:
        for machine in list(self._requested_at):
            if not (sandbox := await self._context.store.by_machine(machine)):
                self._requested_at.pop(machine, None)
            elif sandbox.state is State.RUNNING:
                yield sandbox

    async def _update_series(self, sandboxes: AsyncIterator[Sandbox]) -> None:
        running = set()
        async for sandbox in sandboxes:
            running.add(sandbox.machine)
            series = self._series.setdefault(sandbox.machine, _Series())
            series.cpu, series.started_at = sandbox.spec.limits.cpu, sandbox.started_at or 0
            if sandbox.active_at > (series.rows[-_SAMPLE_WIDTH] if series.rows else 0):
                series.samples_to_skip = 0
        for machine, series in self._series.items():
            series.running = machine in running

    async def _append_sample(self, machine: str, series: _Series) -> None:
        before = series.latest()
        sample = await self._read(machine, series.cpu, before)
        series.rows.extend(sample)
        traffic = sample.received_bytes_per_second + sample.sent_bytes_per_second
        if before and sample.cpu_percent < _IDLE_CPU_PERCENT and not traffic:
            series.samples_to_skip = IDLE_SAMPLE_STRIDE - 1

    async def _read(self, machine: str, cpu: float, before: Sample | None) -> Sample:
        usage = await self._context.backend.usage(machine)
        return _sample(self._context.now(), usage, cpu, before)

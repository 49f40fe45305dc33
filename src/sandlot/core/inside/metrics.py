"""What sandboxes use, now and lately. The history is in memory, and reading it is not activity.

Among several servers the leader keeps it, and only of the sandboxes that have been asked about: each reading
is then a call over the network.
"""

import asyncio
import time
from array import array
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import astuple, dataclass, field

from sandlot.core.context import Context
from sandlot.core.events import Events
from sandlot.core.records import Records, Ref
from sandlot.model.errors import SandlotError
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Query, Sandbox, State
from sandlot.model.usage import Counters, Sample, Usage

MAX_SAMPLES = 720  # of one sandbox
IDLE_TURNS = 6  # an idle sandbox is sampled at one turn in this many

_WIDTH = len(Sample._fields)
_GLANCE = 0.2  # seconds between the two readings that give live rates
_BATCH = 20  # sandboxes dealt with before requests get their turn
_IDLE_CPU_PERCENT = 0.05


@dataclass(slots=True)
class _Track:
    cpu: float = 0
    started_at: float = 0
    running: bool = False
    rest: int = 0  # turns to sit out
    rows: "array[float]" = field(default_factory=lambda: array("d"))  # samples, flat: 88 bytes each

    def sample(self, index: int) -> Sample:
        return Sample(*self.rows[index * _WIDTH : (index + 1) * _WIDTH or None])

    def latest(self) -> Sample | None:
        """Of the present start, since the counters begin again at each."""
        return self.sample(-1) if self.rows and self.rows[-_WIDTH] >= self.started_at else None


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
    def __init__(self, context: Context, records: Records, events: Events) -> None:
        self._context = context
        self._records = records
        self._events = events
        self._tracks: dict[str, _Track] = {}  # by machine, since another tenant may take up a freed id
        self._listed_at = -1  # the newest event when the running sandboxes were last listed
        self._asked: dict[str, float] = {}  # when the history of each machine was last wanted

    async def live(self, caller: Caller, ref: Ref) -> tuple[Sandbox, Sample]:
        sandbox = await self._records.get(caller, ref)
        machine, cpu = sandbox.machine, sandbox.spec.limits.cpu
        sample = await self._read(machine, cpu, None)
        if sandbox.state is State.RUNNING:
            await asyncio.sleep(_GLANCE)
            sample = await self._read(machine, cpu, sample)
        if track := self._tracks.get(machine):
            track.rest = 0
        return sandbox, sample

    async def rates(self, sandbox: Sandbox) -> Counters:
        """How fast each counter rises, per second, over the same short time as `live`."""
        if sandbox.state is not State.RUNNING:
            return Counters()
        before, began = await self._context.backend.counters(sandbox.machine), time.monotonic()
        await asyncio.sleep(_GLANCE)
        after, seconds = await self._context.backend.counters(sandbox.machine), time.monotonic() - began
        pairs = zip(astuple(before), astuple(after), strict=True)
        return Counters(*(None if None in (old, new) else max(new - old, 0) / seconds for old, new in pairs))

    async def glance(self, sandbox: Sandbox) -> Sample:
        """With the rates since its latest sample. That is at once, where all sandboxes are sampled."""
        machine, cpu = sandbox.machine, sandbox.spec.limits.cpu
        before = self._tracks.get(machine, _Track()).latest()
        if not before and self._context.fleet.shared and sandbox.state is State.RUNNING:
            before = await self._read(machine, cpu, None)
            await asyncio.sleep(_GLANCE)
        return await self._read(machine, cpu, before)

    def recent(self, sandbox: Sandbox, start: float | None = None, end: float | None = None) -> list[Sample]:
        """Oldest first."""
        if self._context.fleet.shared:
            self._context.fleet.need_leader()
            self._asked[sandbox.machine] = self._context.now()
        track = self._tracks.get(sandbox.machine, _Track())
        samples = map(track.sample, range(len(track.rows) // _WIDTH))
        return [it for it in samples if (start is None or start <= it.at) and (end is None or it.at <= end)]

    async def sample(self) -> float:
        settings = self._context.settings
        oldest = self._context.now() - settings.metrics_retention
        if self._context.fleet.shared:
            self._asked = {machine: at for machine, at in self._asked.items() if at > oldest}
            await self._list(self._asked_about())
        elif (newest := await self._events.newest()) != self._listed_at:  # no state changes without an event
            await self._list(self._running())
            self._listed_at = newest
        for count, (machine, track) in enumerate(list(self._tracks.items()), 1):
            if track.rest:
                track.rest -= 1
            elif track.running:
                with suppress(SandlotError):  # one that cannot be read must not hold up the rest
                    await self._extend(machine, track)
            while track.rows and (track.rows[0] < oldest or len(track.rows) > MAX_SAMPLES * _WIDTH):
                del track.rows[:_WIDTH]
            if not (track.rows or track.running):
                del self._tracks[machine]
            if count % _BATCH == 0:
                await asyncio.sleep(0)
        return settings.metrics_interval

    async def _running(self) -> AsyncIterator[Sandbox]:
        live, before = frozenset([State.RUNNING]), None
        while page := await self._context.store.find(Query(states=live, before=before, limit=5 * _BATCH)):
            for sandbox in page:
                yield sandbox
            before = page[-1].created_at, page[-1].id
            await asyncio.sleep(0)

    async def _asked_about(self) -> AsyncIterator[Sandbox]:
        for machine in list(self._asked):
            if not (sandbox := await self._context.store.by_machine(machine)):
                self._asked.pop(machine, None)
            elif sandbox.state is State.RUNNING:
                yield sandbox

    async def _list(self, sandboxes: AsyncIterator[Sandbox]) -> None:
        running = set()
        async for sandbox in sandboxes:
            running.add(sandbox.machine)
            track = self._tracks.setdefault(sandbox.machine, _Track())
            track.cpu, track.started_at = sandbox.spec.limits.cpu, sandbox.started_at or 0
            if sandbox.active_at > (track.rows[-_WIDTH] if track.rows else 0):
                track.rest = 0
        for machine, track in self._tracks.items():
            track.running = machine in running

    async def _extend(self, machine: str, track: _Track) -> None:
        before = track.latest()
        sample = await self._read(machine, track.cpu, before)
        track.rows.extend(sample)
        traffic = sample.received_bytes_per_second + sample.sent_bytes_per_second
        if before and sample.cpu_percent < _IDLE_CPU_PERCENT and not traffic:
            track.rest = IDLE_TURNS - 1

    async def _read(self, machine: str, cpu: float, before: Sample | None) -> Sample:
        usage = await self._context.backend.usage(machine)
        return _sample(self._context.now(), usage, cpu, before)

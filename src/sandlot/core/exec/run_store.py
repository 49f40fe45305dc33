"""Storage and retention of runs and their output."""

import base64
from collections import defaultdict, deque
from collections.abc import Sequence

from sandlot.core.context import Context
from sandlot.model.events import Event
from sandlot.model.guest import Chunk, OutputStream
from sandlot.model.identity import Owner
from sandlot.model.runs import Run

MAX_OUTPUT = 8 << 20  # bytes per run
MAX_TENANT_OUTPUT = 256 << 20

_MAX_CHUNKS = 50_000
_SMALL_OUTPUT_BYTES = 4096
_TRIM_INTERVAL = 60  # seconds


class OutputBuffer:
    """A bounded buffer of a command's most recent output."""

    def __init__(self) -> None:
        self.chunks: deque[Chunk] = deque()
        self.end = 0

    def add(self, source: OutputStream, data: bytes) -> None:
        chunks, start = self.chunks, self.end
        self.end += len(data)
        if chunks and chunks[-1].source is source and len(chunks[-1].data) < _SMALL_OUTPUT_BYTES:
            last = chunks.pop()
            start, data = last.offset, last.data + data
        chunks.append(Chunk(start, source, data))
        while self.end - chunks[0].offset > MAX_OUTPUT or len(chunks) > _MAX_CHUNKS:
            chunks.popleft()


def chunks_after(chunks: Sequence[Chunk], offset: int) -> list[Chunk]:
    found = []
    for chunk in reversed(chunks):
        if chunk.end <= offset:
            break
        start = max(chunk.offset, offset)
        found.append(Chunk(start, chunk.source, chunk.data[start - chunk.offset :]))
    return found[::-1]


class RunStore:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._runs = context.store.collection("runs", Run)
        self._outputs = context.store.collection("run-outputs", list[tuple[int, OutputStream, str]])
        self._ended: deque[tuple[float, str, Owner]] = deque()
        self._sizes: dict[Owner, dict[str, int]] = defaultdict(dict)  # stored output sizes, oldest first
        self._enforces_retention = not context.coordinator.replicated  # only the leader evicts
        self._runs.watch(self._on_remote_change)

    async def open(self) -> list[Run]:
        """Start enforcing retention, and return the runs that have not ended."""
        self._enforces_retention = True
        runs = sorted((await self._runs.all()).values(), key=lambda run: run.ended_at or 0)
        for run in runs:
            if run.ended_at is not None:
                await self._index(run, run.ended_at)
        return [run for run in runs if run.ended_at is None]

    async def get(self, id: str) -> Run | None:
        return await self._runs.get(id)

    async def latest(self, id: str) -> Run | None:
        return (await self._runs.read_consistent(id)).get(id)

    async def output(self, id: str) -> list[Chunk]:
        rows = await self._outputs.get(id) or []
        return [Chunk(offset, source, base64.b64decode(data)) for offset, source, data in rows]

    async def create(self, run: Run) -> None:
        await self._runs.put(run.id, run)

    async def finish(self, run: Run, chunks: Sequence[Chunk], event: Event) -> None:
        assert run.ended_at is not None
        if chunks:
            rows = [(each.offset, each.source, base64.b64encode(each.data).decode()) for each in chunks]
            await self._outputs.put(run.id, rows)
        await self._runs.put(run.id, run, [event])
        if self._enforces_retention:
            await self._index(run, run.ended_at)

    async def delete(self, id: str) -> None:
        await self._outputs.delete(id)
        await self._runs.delete(id)

    async def trim(self) -> float:
        retention = self._context.settings.run_retention
        while self._ended and self._ended[0][0] + retention <= self._context.now():
            _, id, owner = self._ended[0]
            await self.delete(id)
            self._ended.popleft()
            self._sizes[owner].pop(id, None)
            if not self._sizes[owner]:
                del self._sizes[owner]
        return min(_TRIM_INTERVAL, retention)

    def _on_remote_change(self, _: str, run: Run | None) -> None:
        if self._enforces_retention and run and run.ended_at is not None:
            self._context.tasks.spawn(self._index(run, run.ended_at))

    async def _index(self, run: Run, ended_at: float) -> None:
        self._ended.append((ended_at, run.id, run.owner))
        if run.output_bytes > _SMALL_OUTPUT_BYTES:  # smaller output costs no more than the record
            sizes = self._sizes[run.owner]
            sizes[run.id] = min(run.output_bytes, MAX_OUTPUT)
            while sum(sizes.values()) > MAX_TENANT_OUTPUT:
                del sizes[oldest := next(iter(sizes))]
                await self._outputs.delete(oldest)

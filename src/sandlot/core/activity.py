"""When each sandbox was last used. Kept in memory and written in batches, so using one costs no write."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from uuid import UUID

from sandlot.core.context import Context
from sandlot.model.sandbox import Sandbox

_FLUSH_EVERY = 5  # seconds


class Activity:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._unwritten: dict[UUID, float] = {}
        self._holds: Counter[UUID] = Counter()

    def touch(self, id: UUID) -> None:
        self._unwritten[id] = self._context.now()

    @contextmanager
    def hold(self, id: UUID) -> Iterator[None]:
        """The sandbox counts as active for the whole block."""
        self._holds[id] += 1
        try:
            yield
        finally:
            self._holds[id] -= 1
            if not self._holds[id]:
                del self._holds[id]
            self.touch(id)

    def is_held(self, id: UUID) -> bool:
        return id in self._holds

    def applied(self, sandbox: Sandbox) -> Sandbox:
        latest = self._context.now() if sandbox.id in self._holds else self._unwritten.get(sandbox.id, 0)
        return replace(sandbox, active_at=latest) if latest > sandbox.active_at else sandbox

    async def flush(self) -> float:
        batch = self._unwritten | dict.fromkeys(self._holds, self._context.now())
        if batch:
            await self._context.store.touch(batch)
            self._unwritten = {id: at for id, at in self._unwritten.items() if at > batch.get(id, 0)}
        return _FLUSH_EVERY

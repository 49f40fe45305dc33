"""Tracks when each sandbox was last used.

Times are kept in memory and written in batches, so a request costs no write.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from uuid import UUID

from sandlot.coordination.locks import Locks
from sandlot.core.context import Context
from sandlot.model.sandbox import Sandbox

_FLUSH_INTERVAL = 5  # seconds


class ActivityTracker:
    def __init__(self, context: Context, locks: Locks) -> None:
        self._context = context
        self._locks = locks
        self._unflushed: dict[UUID, float] = {}
        self._holds: Counter[UUID] = Counter()
        context.coordinator.register_handler("activity", self._report_idle_seconds)

    def touch(self, id: UUID) -> None:
        self._unflushed[id] = self._context.now()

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

    def with_local_activity(self, sandbox: Sandbox) -> Sandbox:
        latest = self._context.now() if sandbox.id in self._holds else self._unflushed.get(sandbox.id, 0)
        return replace(sandbox, active_at=latest) if latest > sandbox.active_at else sandbox

    async def with_cluster_activity(self, sandbox: Sandbox) -> Sandbox:
        """Return the sandbox with its latest activity on any replica.

        The caller must hold the sandbox's lock, so that any later use waits for it.
        """
        if not (ages := await self._context.coordinator.query_peers("activity", str(sandbox.id))):
            return sandbox
        return replace(sandbox, active_at=max(sandbox.active_at, self._context.now() - min(ages)))

    async def flush(self) -> float:
        batch = self._unflushed | dict.fromkeys(self._holds, self._context.now())
        if batch:
            await self._context.store.touch(batch)
            self._unflushed = {id: at for id, at in self._unflushed.items() if at > batch.get(id, 0)}
        return _FLUSH_INTERVAL

    async def _report_idle_seconds(self, id: str) -> float:
        """Return the seconds since this server last used the sandbox.

        It is a duration because the peer's clock may differ.
        """
        await self._locks.refresh(UUID(id))
        # Includes the activity that this server has flushed.
        sandbox = await self._context.store.get(UUID(id))
        latest = self.with_local_activity(sandbox).active_at if sandbox else 0
        return max(self._context.now() - latest, 0)

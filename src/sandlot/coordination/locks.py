"""Locks by key."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Hashable
from contextlib import AbstractAsyncContextManager, asynccontextmanager


class Locks:
    """One lock per key. A lock exists only while it is held or awaited.

    These locks are local to one process. Those from `Coordinator.locks` work across all replicas.
    """

    def __init__(self) -> None:
        self._locks: dict[Hashable, asyncio.Lock] = {}
        self._refcounts: Counter[Hashable] = Counter()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._locks

    @property
    def in_use(self) -> bool:
        """Whether this process holds or waits for any of the locks."""
        return bool(self._locks)

    def hold(self, key: Hashable, *, urgent: bool = False) -> AbstractAsyncContextManager[None]:
        """Hold the lock. With `urgent`, a replica that holds it now is notified of the wait."""
        return self.hold_local(key)

    @asynccontextmanager
    async def hold_local(self, key: Hashable) -> AsyncIterator[None]:
        """Hold the lock against other tasks in this process only."""
        lock = self._locks.setdefault(key, asyncio.Lock())
        self._refcounts[key] += 1
        try:
            async with lock:
                yield
        finally:
            self._refcounts[key] -= 1
            if not self._refcounts[key]:
                del self._locks[key], self._refcounts[key]

    async def wait_until_released(self, key: Hashable) -> None:
        """Wait for the current holder and waiters to finish, without blocking later ones."""
        async with self.hold_local(key):
            pass

    async def forward_if_held_elsewhere(self, key: Hashable) -> None:
        """Raise ForwardToReplica if another replica holds the lock."""

    async def refresh(self, key: Hashable) -> None:
        """Reload a lock that another replica has just acquired, so that `in` reports it."""

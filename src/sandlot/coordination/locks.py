"""Locks by key."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Hashable
from contextlib import AbstractAsyncContextManager, asynccontextmanager


class Locks:
    """A lock for each key, which exists only while it is wanted.

    These hold within one server. Those from `Fleet.locks` hold across all of them.
    """

    def __init__(self) -> None:
        self._locks: dict[Hashable, asyncio.Lock] = {}
        self._refcounts: Counter[Hashable] = Counter()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._locks

    @property
    def in_use(self) -> bool:
        """Whether this server holds any, or waits for one."""
        return bool(self._locks)

    def hold(self, key: Hashable, *, urgent: bool = False) -> AbstractAsyncContextManager[None]:
        """If another server has it, that one is told of an `urgent` wait."""
        return self.hold_local(key)

    @asynccontextmanager
    async def hold_local(self, key: Hashable) -> AsyncIterator[None]:
        """Against this server's own work alone."""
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
        """Until those who have it or want it now are done. Unlike a hold, it keeps no one else waiting."""
        async with self.hold_local(key):
            pass

    async def forward_if_held_elsewhere(self, key: Hashable) -> None:
        """Raises Elsewhere if another server has it."""

    async def refresh(self, key: Hashable) -> None:
        """Another server has just taken it. Returns once `in` can be trusted to say so."""

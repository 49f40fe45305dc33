"""A limit on how many jobs of one kind each tenant runs at once, with a queue for the rest."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sandlot.model.identity import Owner


class ConcurrencyLimiter:
    def __init__(self) -> None:
        self._jobs: dict[Owner, list[asyncio.Event]] = {}  # in order of arrival; set once a job may run

    def count(self, owner: Owner) -> int:
        """The jobs that are running or queued."""
        return len(self._jobs.get(owner, ()))

    @asynccontextmanager
    async def hold(self, owner: Owner, limit: int | None) -> AsyncIterator[None]:
        """Wait until fewer than `limit` earlier jobs are left.

        `limit` is at least 1, or None for unlimited.
        """
        jobs, ready = self._jobs.setdefault(owner, []), asyncio.Event()
        jobs.append(ready)
        try:
            for job in jobs[:limit]:
                job.set()
            await ready.wait()
            yield
        finally:
            jobs.remove(ready)
            for job in jobs[:limit]:
                job.set()
            if not jobs:
                del self._jobs[owner]

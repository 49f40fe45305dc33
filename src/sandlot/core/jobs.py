"""Background work that a caller can wait for or cancel, and that ends with the server."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from sandlot.core.tasks import Tasks


class Job:
    def __init__(self, tasks: Tasks, work: Coroutine[Any, Any, None]) -> None:
        self._begun, self.ended = asyncio.Event(), asyncio.Event()
        self.cancelled = False  # by `cancel`, and not by a shutdown
        tasks.spawn(self._run(work), expendable=True)

    async def cancel(self) -> None:
        """Returns when it has cleared up."""
        first, self.cancelled = not self.cancelled, True
        await self._begun.wait()  # one that never began would skip its own clearing up
        if first and self._task:
            self._task.cancel()
        await self.ended.wait()

    async def _run(self, work: Coroutine[Any, Any, None]) -> None:
        self._task = asyncio.current_task()
        self._begun.set()
        try:
            await work
        finally:
            self._task = None  # or it would keep all that the work held, through its traceback
            self.ended.set()

"""Background work that a caller can wait for or cancel, and that ends with the server."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from sandlot.core.background_tasks import BackgroundTasks


class Job:
    def __init__(self, tasks: BackgroundTasks, work: Coroutine[Any, Any, None]) -> None:
        self._started, self.ended = asyncio.Event(), asyncio.Event()
        self.cancelled = False  # by `cancel`, and not by a shutdown
        tasks.spawn(self._run(work), cancel_on_shutdown=True)

    async def cancel(self) -> None:
        """Returns when it has cleared up."""
        first, self.cancelled = not self.cancelled, True
        await self._started.wait()  # one that never began would skip its own clearing up
        if first and self._task:
            self._task.cancel()
        await self.ended.wait()

    async def _run(self, work: Coroutine[Any, Any, None]) -> None:
        self._task = asyncio.current_task()
        self._started.set()
        try:
            await work
        finally:
            self._task = None  # or it would keep all that the work held, through its traceback
            self.ended.set()

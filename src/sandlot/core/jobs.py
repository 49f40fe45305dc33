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
        """Cancel the job, and wait until it has cleaned up."""
        first, self.cancelled = not self.cancelled, True
        await self._started.wait()  # a task cancelled before it starts would skip its cleanup
        if first and self._task:
            self._task.cancel()
        await self.ended.wait()

    async def _run(self, work: Coroutine[Any, Any, None]) -> None:
        self._task = asyncio.current_task()
        self._started.set()
        try:
            await work
        finally:
            self._task = None  # otherwise the task's traceback would keep the work's objects alive
            self.ended.set()

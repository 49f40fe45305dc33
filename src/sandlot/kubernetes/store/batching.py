"""Batches the calls that arrive while the previous request is in progress into one request."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Batcher(Generic[T]):
    def __init__(self, work: Callable[[list[T]], Awaitable[None]]) -> None:
        self._process_batch = work
        self._waiting: list[tuple[T, asyncio.Future[None]]] = []
        self._task: asyncio.Task[None] | None = None

    async def submit(self, item: T) -> None:
        """Add an item, and wait for the result of a batch that starts after this call."""
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((item, done))
        if not self._task:
            self._task = asyncio.create_task(self._run())
        await done

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _run(self) -> None:
        batch: list[tuple[T, asyncio.Future[None]]] = []
        try:
            while self._waiting:
                batch, self._waiting = self._waiting, []
                failure = None
                try:
                    await self._process_batch([item for item, _ in batch])
                except Exception as error:
                    failure = error
                for _, done in batch:
                    if failure and not done.done():
                        done.set_exception(failure)
                    elif not done.done():
                        done.set_result(None)
        finally:
            for _, done in *batch, *self._waiting:
                done.cancel()
            self._task, self._waiting = None, []

"""Garbage collection of what deleted sandboxes leave behind, and of what has expired."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import wraps
from uuid import UUID

from sandlot.core.background_tasks import BackgroundTasks
from sandlot.model.errors import SetupError
from sandlot.model.sandbox import Sandbox, State
from sandlot.store.interface import Store

DEFAULT_INTERVAL = 60  # seconds

Sweep = Callable[[], Awaitable[None]]


class Sweeper:
    def __init__(self, store: Store, tasks: BackgroundTasks) -> None:
        self._store = store
        self._tasks = tasks
        self._requested: dict[Sweep, asyncio.Event] = {}
        self._after_delete: list[Sweep] = []

    def register(
        self, sweep: Sweep, interval: float = DEFAULT_INTERVAL, *, after_delete: bool = False
    ) -> None:
        """Run `sweep` now, every `interval` seconds, and with `after_delete` whenever a sandbox is deleted.

        Each sweep has a task of its own, so a slow or failing one delays no other.
        """

        @wraps(sweep)
        async def run() -> float:
            await sweep()
            return interval

        self._requested[sweep] = asyncio.Event()
        if after_delete:
            self._after_delete.append(sweep)
        self._tasks.run_periodically(run, self._requested[sweep])

    def request(self, sweep: Sweep) -> None:
        """Run it soon, if this server has registered it."""
        if requested := self._requested.get(sweep):
            requested.set()

    def on_sandbox_deleted(self) -> None:
        for sweep in self._after_delete:
            self.request(sweep)

    async def is_gone(self, sandbox_id: UUID, is_same: Callable[[Sandbox], bool] = lambda _: True) -> bool:
        """Whether the sandbox was deleted. `is_same` tells it from a later sandbox that reuses its id."""
        try:
            sandbox = await self._store.get(sandbox_id)
        except SetupError:  # its record is unreadable, so keep its resources
            return False
        return not sandbox or sandbox.state is State.DETACHED or not is_same(sandbox)

"""Background tasks that outlive the request that started them."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from sandlot.coordination.locks import Locks as Locks
from sandlot.model.errors import SandlotError, Unavailable

T = TypeVar("T")
log = logging.getLogger(__name__)

# Error codes that mean a connection failed, not the work itself.
_OUTAGE_CODES = ("link_lost", "cluster_unavailable")
_OUTAGE_TIMEOUT = 600  # seconds


def is_outage(error: BaseException) -> bool:
    return isinstance(error, Unavailable) and error.code in _OUTAGE_CODES


async def retry_on_outage(step: Callable[[], Awaitable[T]]) -> T:
    """Retry `step` when the connection to an agent or the store fails, for up to `_OUTAGE_TIMEOUT`."""
    since = failed_at = -float(_OUTAGE_TIMEOUT)
    while True:
        try:
            return await step()
        except Unavailable as error:
            now = time.monotonic()
            since, failed_at = now if now - failed_at > _OUTAGE_TIMEOUT / 4 else since, now
            if not is_outage(error) or now - since > _OUTAGE_TIMEOUT:
                raise
        await asyncio.sleep(1)


class BackgroundTasks:
    def __init__(self) -> None:
        self._jobs: set[asyncio.Task[Any]] = set()
        self._cancel_on_shutdown: set[asyncio.Task[Any]] = set()

    async def shield(self, work: Coroutine[Any, Any, T], early: asyncio.Future[T] | None = None) -> T:
        """Run `work` to completion even if the caller is cancelled.

        If `early` resolves first, return its result while `work` continues.
        """
        job = self._start(work, self._jobs)
        try:
            await asyncio.wait([job, early or job], return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            job.add_done_callback(_log_failure)
            raise
        if early and early.done():
            job.add_done_callback(_log_failure)
            return early.result()
        return job.result()

    def spawn(self, work: Coroutine[Any, Any, object], *, cancel_on_shutdown: bool = False) -> None:
        """Run `work` in the background, and log a failure.

        Shutdown waits for it, unless `cancel_on_shutdown` is set.
        """
        self._start(work, self._cancel_on_shutdown if cancel_on_shutdown else self._jobs).add_done_callback(
            _log_failure
        )

    def run_periodically(
        self, step: Callable[[], Awaitable[float]], wake: asyncio.Event | None = None
    ) -> None:
        """Run `step` repeatedly until shutdown.

        It returns the seconds until its next run. Setting `wake` runs it sooner.
        """

        async def forever(wake: asyncio.Event) -> None:
            while True:
                wake.clear()
                try:
                    delay = await step()
                except Exception:
                    log.exception("%s failed, and will be tried again", step.__qualname__)
                    delay = 5
                with suppress(TimeoutError):
                    async with asyncio.timeout(delay):
                        await wake.wait()

        self.spawn(forever(wake or asyncio.Event()), cancel_on_shutdown=True)

    async def close(self) -> None:
        for job in self._cancel_on_shutdown:
            job.cancel()
        await asyncio.gather(*self._cancel_on_shutdown, return_exceptions=True)
        await self.wait_idle()

    async def wait_idle(self) -> None:
        while self._jobs:
            await asyncio.wait(self._jobs)

    def _start(self, work: Coroutine[Any, Any, T], group: set[asyncio.Task[Any]]) -> asyncio.Task[T]:
        job = asyncio.create_task(work)
        group.add(job)
        job.add_done_callback(group.discard)
        return job


def _log_failure(job: asyncio.Task[Any]) -> None:
    if not job.cancelled() and (error := job.exception()):
        log.warning(
            "background work failed: %s", error, exc_info=None if isinstance(error, SandlotError) else error
        )

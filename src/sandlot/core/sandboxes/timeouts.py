"""Timeouts on work in a sandbox. They do not count the time that it is paused."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from uuid import UUID

from sandlot.core.context import Context
from sandlot.model.errors import SandlotError
from sandlot.model.sandbox import State

_POLLS_PER_TIMEOUT = 20  # polls during one timeout
_MIN_POLL_INTERVAL = 0.1  # seconds


@asynccontextmanager
async def pause_aware_timeout(
    context: Context, sandbox_id: UUID, seconds: float | None
) -> AsyncIterator[None]:
    """Like `asyncio.timeout`. Each pause can make it late by 5% of `seconds`, but never early."""
    if seconds is None:
        yield
        return

    async def expire() -> None:
        await pause_aware_sleep(context, sandbox_id, seconds)
        timeout.reschedule(0)

    async with asyncio.timeout(None) as timeout:
        expiry = asyncio.create_task(expire())
        try:
            yield
        finally:
            expiry.cancel()


async def pause_aware_sleep(context: Context, sandbox_id: UUID, seconds: float) -> None:
    """Sleep for `seconds` of unpaused time. Polls the record, since another replica may do the pause."""
    interval, loop = max(seconds / _POLLS_PER_TIMEOUT, _MIN_POLL_INTERVAL), asyncio.get_running_loop()
    running_since, paused = None, False
    while seconds > 0:
        began = loop.time()
        await asyncio.sleep(interval if paused else min(seconds, interval))
        ran, paused = loop.time() - began, False
        with suppress(SandlotError):
            if sandbox := await context.store.get(sandbox_id):
                paused = sandbox.state is State.PAUSED
                if paused:
                    ran = 0
                elif sandbox.running_since and sandbox.running_since != running_since:
                    running_since = sandbox.running_since
                    ran = min(ran, max(context.now() - running_since, 0))
        seconds -= ran

"""Waiting for work that the server does in the background."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, suppress

from sandlot.sdk.errors import SandlotError


def poll_delays() -> Iterator[float]:
    """The seconds between looks: short at first, since much ends at once."""
    seconds = 0.02
    while True:
        yield seconds
        seconds = min(seconds * 1.5, 0.25)


@asynccontextmanager
async def on_interrupt(undo: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Ctrl-C, an exit or a task's cancellation runs `undo`, and then goes its way."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, asyncio.CancelledError):
        with suppress(SandlotError):
            await undo()
        raise

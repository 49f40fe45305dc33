"""Helpers for waiting on the server's background work."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, suppress

from sandlot.sdk.errors import SandlotError


def poll_delays() -> Iterator[float]:
    """Yield the seconds between polls. They start short, because most work finishes quickly."""
    seconds = 0.02
    while True:
        yield seconds
        seconds = min(seconds * 1.5, 0.25)


@asynccontextmanager
async def on_interrupt(undo: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Run `undo` on Ctrl-C, exit or task cancellation, and then re-raise."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, asyncio.CancelledError):
        with suppress(SandlotError):
            await undo()
        raise

"""Waiting for something to come true. The patience is generous: it bounds a failure, and measures nothing."""

import asyncio
import time

PATIENCE = 60


def until(condition, patience=PATIENCE):
    """The first true value that `condition` returns."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {patience} s"
        time.sleep(0.02)
    return value


async def eventually(condition, patience=PATIENCE):
    """As `until`, for an async `condition`."""
    async with asyncio.timeout(patience):
        while not (value := await condition()):
            await asyncio.sleep(0.02)
    return value

"""Waiting for something to come true. The patience is generous: it bounds a failure, and measures nothing."""

import asyncio
import time

TIMEOUT = 60


def until(condition, timeout=TIMEOUT):
    """The first true value that `condition` returns."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        time.sleep(0.02)
    return value


async def eventually(condition, timeout=TIMEOUT):
    """As `until`, for an async `condition`."""
    async with asyncio.timeout(timeout):
        while not (value := await condition()):
            await asyncio.sleep(0.02)
    return value

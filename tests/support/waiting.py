"""Polling helpers. The timeout is generous: it only bounds a failing test, and measures nothing."""

import asyncio
import time

TIMEOUT = 60


def until(condition, timeout=TIMEOUT):
    """Poll `condition`, and return its first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        time.sleep(0.02)
    return value


async def eventually(condition, timeout=TIMEOUT):
    """Like `until`, for an async `condition`."""
    async with asyncio.timeout(timeout):
        while not (value := await condition()):
            await asyncio.sleep(0.02)
    return value

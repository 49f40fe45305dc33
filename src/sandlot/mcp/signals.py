"""Being told to end."""

import asyncio
import signal


def shutdown_event() -> asyncio.Event:
    """Set at Ctrl-C or SIGTERM. The loop's own way to handle signals is missing on Windows."""
    loop, event = asyncio.get_running_loop(), asyncio.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(event.set))
    return event

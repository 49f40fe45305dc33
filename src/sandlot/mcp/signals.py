"""Shutdown on a signal."""

import asyncio
import signal


def shutdown_event() -> asyncio.Event:
    """Return an event that Ctrl-C or SIGTERM sets. Windows lacks `loop.add_signal_handler`."""
    loop, event = asyncio.get_running_loop(), asyncio.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(event.set))
    return event

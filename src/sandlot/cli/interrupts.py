"""Handles SIGINT, SIGTERM and SIGHUP."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

_EXIT_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_detaching = threading.Event()


def exit_on_signal(number: int) -> NoReturn:
    """Exit by raising, so that `with` blocks clean up. SIGTERM's default action would skip them."""
    raise SystemExit(128 + number)


def signal_main_thread(number: int) -> None:
    """Signal the main thread from another thread, which interrupts its blocking read or write."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def request_clean_exit() -> None:
    """Make the main thread exit with code 0. Call this from another thread."""
    _detaching.set()
    signal_main_thread(signal.SIGTERM)


@contextmanager
def handle_signals(first: Callable[[int], object] = exit_on_signal) -> Iterator[None]:
    """Pass the first signal to `first`, and exit on the second."""
    count = 0

    def handle(number: int, _: object) -> None:
        nonlocal count
        if _detaching.is_set():
            raise SystemExit(0)
        count += 1
        (first if count == 1 else exit_on_signal)(number)

    # An ignored signal stays ignored, as under nohup.
    handled_signals = [number for number in _EXIT_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in handled_signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def defer_signals() -> Iterator[None]:
    """Delay the effect of a signal until the block ends."""
    received: list[int] = []
    with handle_signals(received.append):
        yield
    if received:
        exit_on_signal(received[0])

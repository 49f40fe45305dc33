"""Signals that ask this process to end."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

_EXIT_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_detaching = threading.Event()


def exit_on_signal(number: int) -> NoReturn:
    """Through every `with` block on the way, which the default action of SIGTERM would skip."""
    raise SystemExit(128 + number)


def signal_main_thread(number: int) -> None:
    """From another thread. It has to reach the main one, to wake that from a read or a write."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def request_clean_exit() -> None:
    """From another thread: end the main one with the exit code 0."""
    _detaching.set()
    signal_main_thread(signal.SIGTERM)


@contextmanager
def handle_signals(first: Callable[[int], object] = exit_on_signal) -> Iterator[None]:
    """The first signal goes to `first`, and a second one leaves."""
    count = 0

    def handle(number: int, _: object) -> None:
        nonlocal count
        if _detaching.is_set():
            raise SystemExit(0)
        count += 1
        (first if count == 1 else exit_on_signal)(number)

    handled_signals = [
        number for number in _EXIT_SIGNALS if signal.getsignal(number) != signal.SIG_IGN
    ]  # as under nohup
    before = {number: signal.signal(number, handle) for number in handled_signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def defer_signals() -> Iterator[None]:
    """A signal takes effect when the block has ended."""
    received: list[int] = []
    with handle_signals(received.append):
        yield
    if received:
        exit_on_signal(received[0])

"""Signals that ask this process to end."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_detaching = threading.Event()


def leave(number: int) -> NoReturn:
    """Through every `with` block on the way, which the default action of SIGTERM would skip."""
    raise SystemExit(128 + number)


def repeat(number: int) -> None:
    """From another thread. It has to reach the main one, to wake that from a read or a write."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def leave_quietly() -> None:
    """From another thread: end the main one with the exit code 0."""
    _detaching.set()
    repeat(signal.SIGTERM)


@contextmanager
def handled(first: Callable[[int], object] = leave) -> Iterator[None]:
    """The first signal goes to `first`, and a second one leaves."""
    count = 0

    def handle(number: int, _: object) -> None:
        nonlocal count
        if _detaching.is_set():
            raise SystemExit(0)
        count += 1
        (first if count == 1 else leave)(number)

    heeded = [number for number in _ENDING if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
    before = {number: signal.signal(number, handle) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def deferred() -> Iterator[None]:
    """A signal takes effect when the block has ended."""
    received: list[int] = []
    with handled(received.append):
        yield
    if received:
        leave(received[0])

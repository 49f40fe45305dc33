"""Controls the local terminal while a program in a sandbox uses it."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sandlot.cli import stdio
from sandlot.sdk.errors import SandlotError

_CTRL_D = b"\x04"
_POLL_INTERVAL = 0.2  # seconds; Windows has no signal for a change of the window's size


def is_interactive() -> bool:
    """Return whether all three streams are a terminal and this job is in the foreground."""
    streams = sys.stdin, sys.stdout, sys.stderr
    return all(stream and stream.isatty() for stream in streams) and stdio.has_input()


def size() -> tuple[int, int]:
    """Return (columns, rows). The terminal is asked first, because COLUMNS and LINES miss resizes."""
    for stream in sys.stdout, sys.stdin:
        with suppress(OSError, ValueError, AttributeError):
            if all(found := os.get_terminal_size(stream.fileno())):
                return found
    return shutil.get_terminal_size()


def watch_resize(resize: Callable[[int, int], object], last: tuple[int, int]) -> None:
    """Calls `resize` at each change, until it fails. Run it in a thread."""
    with suppress(SandlotError):
        while True:
            time.sleep(_POLL_INTERVAL)
            if last != (last := size()):
                resize(*last)


@contextmanager
def raw_mode() -> Iterator[None]:
    """Put the terminal in raw mode, so that every key, including Ctrl-C, goes to the sandbox."""
    if sys.platform == "win32" or not (sys.stdin and sys.stdin.isatty()):
        yield
        return
    import termios
    import tty

    before = termios.tcgetattr(sys.stdin)
    tty.setraw(sys.stdin, termios.TCSADRAIN)
    try:
        yield
    finally:
        with suppress(termios.error):  # the window has been closed
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, before)


def keystrokes() -> Iterator[bytes]:
    """Yield stdin, and then Ctrl-D repeatedly.

    A terminal has no end of file, and a program that changes the terminal's mode discards a pending Ctrl-D.
    """
    yield from stdio.read_batches()
    while True:
        yield _CTRL_D
        time.sleep(_POLL_INTERVAL)

"""How slow work is going, on stderr."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sandlot.cli import show, stdio

if TYPE_CHECKING:
    from sandlot import PullProgress

_LOG_EVERY = 5  # seconds between lines, where one cannot be written over


class Meter:
    """One line that is written over on a terminal, and elsewhere a line now and then."""

    def __init__(self, image: str) -> None:
        self._image = image
        self._in_place = bool(sys.stderr and sys.stderr.isatty())
        self._phase, self._shown_at, self._width = "", 0.0, 0

    def pull(self, progress: "PullProgress") -> None:
        count = progress.downloaded_bytes if progress.phase == "downloading" else progress.unpacked_bytes
        if self._in_place:
            self._overwrite(show.plain(f"sandlot: {progress.phase} the image: {show.size(count)}"))
        elif progress.phase != self._phase or time.monotonic() > self._shown_at + _LOG_EVERY:
            self._phase, self._shown_at = progress.phase, time.monotonic()
            show.say(f"{progress.phase} {self._image}: {show.size(count)}")

    def step(self, detail: str) -> None:
        self.clear()
        show.say(detail)

    def clear(self) -> None:
        if self._width:
            self._overwrite("")

    def _overwrite(self, text: str) -> None:
        stdio.write(sys.stderr, f"\r{text:{self._width}}\r".encode())
        self._width = len(text)


@contextmanager
def meter(image: str) -> Iterator[Meter]:
    shown = Meter(image)
    try:
        yield shown
    finally:
        shown.clear()

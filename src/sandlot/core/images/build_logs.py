"""The log of a running build. Offsets count entries, not bytes."""

import asyncio
from collections import deque
from collections.abc import Callable

from sandlot.model.builds import Level, LogEntry

_MAX_BYTES = 2 << 20
_ENTRY_OVERHEAD = 100  # bytes per entry, besides its text
_MAX_LINE = 4096
_TAIL_LINES = 20


class BuildLog:
    def __init__(self, now: Callable[[], float]) -> None:
        self.entries: list[LogEntry] = []
        self.step: int | None = None
        self.changed = asyncio.Event()  # set once, and replaced
        self._now = now
        self._bytes_left = _MAX_BYTES
        self._partial = b""
        self._tail: deque[str] = deque(maxlen=_TAIL_LINES)

    def append(self, message: str, level: Level = "info") -> None:
        self.entries.append(LogEntry(self._now(), level, self.step, message))
        self.notify_readers()

    def notify_readers(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    def write(self, output: bytes) -> None:
        """Add a command's output. Past the size limit, only the tail is kept, for use in an error message."""
        *lines, self._partial = (self._partial + output).split(b"\n")
        if len(self._partial) > _MAX_LINE:
            lines, self._partial = [*lines, self._partial], b""
        for line in lines if self._bytes_left > 0 else lines[-_TAIL_LINES:]:
            # Keep only the last redraw of a progress bar.
            text = line.rstrip(b"\r").rpartition(b"\r")[2][:_MAX_LINE].decode(errors="replace")
            self._tail.append(text[:300])
            if self._bytes_left > 0:
                self._bytes_left -= _ENTRY_OVERHEAD + len(text)
                self.append(text)
                if self._bytes_left <= 0:
                    self.append("The log is full, so further output is left out.", "warn")

    def end_output(self) -> str:
        """Finish the current command's output, and return its last lines."""
        if self._partial:
            self.write(b"\n")
        tail = "\n".join(self._tail)
        self._tail.clear()
        return tail

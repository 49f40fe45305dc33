"""Reserves space on the data disk, so that sandboxes can be paused and deleted when it is full."""

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

_SIZE = 64 << 20
_RELEASE_SIZE = 2 << 20


class DiskReserve:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._size = 0
        self._not_before = 0.0

    def refill(self) -> None:
        """Grow the reserve, leaving only a little free.

        On a nearly full disk, sandboxes would use any more.
        """
        if self._size == _SIZE or time.monotonic() < self._not_before:
            return
        self._not_before = time.monotonic() + 1
        with suppress(OSError), open(self._file, "ab") as file:
            size = min(shutil.disk_usage(self._file).free + self._size - 2 * _RELEASE_SIZE, _SIZE)
            if size > self._size:
                os.posix_fallocate(file.fileno(), 0, size)
                self._size = size

    def release_some(self) -> bool:
        """Release part of the reserve. Return False if it is empty."""
        if not self._size:
            return False
        self._size = max(self._size - _RELEASE_SIZE, 0)
        with suppress(OSError):
            os.truncate(self._file, self._size)
        return True

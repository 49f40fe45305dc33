"""Room held back on the data disk. Once that is full, sandboxes can still be paused and deleted."""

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
        """It leaves a little. Any more, on a disk that is all but full, would go to the sandboxes."""
        if self._size == _SIZE or time.monotonic() < self._not_before:
            return
        self._not_before = time.monotonic() + 1
        with suppress(OSError), open(self._file, "ab") as file:
            size = min(shutil.disk_usage(self._file).free + self._size - 2 * _RELEASE_SIZE, _SIZE)
            if size > self._size:
                os.posix_fallocate(file.fileno(), 0, size)
                self._size = size

    def release_some(self) -> bool:
        """Give up a little, if any is left."""
        if not self._size:
            return False
        self._size = max(self._size - _RELEASE_SIZE, 0)
        with suppress(OSError):
            os.truncate(self._file, self._size)
        return True

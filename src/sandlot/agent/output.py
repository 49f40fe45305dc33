"""A command's output by offset: the newest in memory and, for a background command, more on the disk."""

from __future__ import annotations

import os
from _struct import Struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    Chunk = tuple[int, int, bytes]  # offset, source, data

_MEMORY_BUFFER_BYTES = 256 << 10
_SEGMENT_BYTES = 512 << 10
_MAX_SEGMENTS = 33  # 16 MiB behind the one being written
_RECORD = Struct("!QBI")


class Output:
    def __init__(self, spool: Spool | None) -> None:
        self.spool = spool
        self.end = 0
        self._recent: list[Chunk] = []

    @property
    def max_reader_lag(self) -> int:
        """How far a reader may fall behind the end and miss nothing."""
        return (
            _SEGMENT_BYTES * (_MAX_SEGMENTS // 2)
            if self.spool and self.spool.intact
            else _MEMORY_BUFFER_BYTES
        )

    def append(self, source: int, data: bytes, keep: bool) -> None:
        """Append output. With `keep`, older output is not dropped to make room."""
        if self.spool:
            self.spool.append(self.end, source, data)
        recent = self._recent
        while not keep and len(recent) > 1 and recent[1][0] <= self.end - _MEMORY_BUFFER_BYTES:
            del recent[0]
        if recent and recent[-1][1] == source and len(recent[-1][2]) < 4096:
            recent[-1] = recent[-1][0], source, recent[-1][2] + data
        else:
            recent.append((self.end, source, data))
        self.end += len(data)

    def close(self) -> None:
        if self.spool:
            self.spool.close()
            if self.spool.intact:
                self._recent.clear()

    def read(self, offset: int) -> list[Chunk]:
        """Return some chunks from `offset` on. If that output was dropped, the first chunk starts later."""
        chunks = []
        if self.spool and not (self._recent and self._recent[0][0] <= offset):
            chunks = self.spool.read(offset)
        return chunks or _chunks_after(offset, self._recent)


class Spool:
    """Segment files in a directory, each named for the offset that it starts at."""

    def __init__(self, directory: str) -> None:
        self.intact = True  # False after a failed write; a full disk must not stop the command
        self._directory = directory
        self._starts: list[int] = []
        self._fd: int | None = None
        self._written = 0

    def reopen(self) -> int:
        """Load the segments that a previous agent wrote, and return the end offset."""
        self._starts = sorted(int(name) for name in os.listdir(self._directory) if name.isdigit())
        chunks = self._read_segment(self._starts[-1]) if self._starts else []
        return chunks[-1][0] + len(chunks[-1][2]) if chunks else max(self._starts, default=0)

    def append(self, offset: int, source: int, data: bytes) -> None:
        if not self.intact:
            return
        record = _RECORD.pack(offset, source, len(data)) + data
        try:
            if self._fd is None or self._written >= _SEGMENT_BYTES:
                self.close()
                self._fd = os.open(f"{self._directory}/{offset}", os.O_WRONLY | os.O_CREAT, 0o600)
                self._written = 0
                self._starts.append(offset)
                if len(self._starts) > _MAX_SEGMENTS:
                    os.unlink(f"{self._directory}/{self._starts.pop(0)}")
            self.intact = os.write(self._fd, record) == len(record)
            self._written += len(record)
        except OSError:
            self.intact = False

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None

    def read(self, offset: int) -> list[Chunk]:
        first = max((start for start in self._starts if start <= offset), default=0)
        for start in self._starts:
            if start >= first and (chunks := _chunks_after(offset, self._read_segment(start))):
                return chunks
        return []

    def _read_segment(self, start: int) -> list[Chunk]:
        try:
            with open(f"{self._directory}/{start}", "rb") as file:
                data = file.read(2 * _SEGMENT_BYTES)
        except OSError:
            return []
        chunks = []
        position = 0
        while position + _RECORD.size < len(data):
            offset, source, length = _RECORD.unpack_from(data, position)
            position += _RECORD.size + length
            chunks.append((offset, source, data[position - length : position]))
        return chunks


def _chunks_after(offset: int, chunks: list[Chunk]) -> list[Chunk]:
    return [
        (max(start, offset), source, data[max(offset - start, 0) :])
        for start, source, data in chunks
        if start + len(data) > offset
    ]

"""Relays bytes in both directions, with half-close."""

import asyncio
from typing import Protocol


class ByteStream(Protocol):
    async def read(self) -> bytes:
        """Return the next bytes, or b"" at EOF."""

    async def write(self, data: bytes) -> None:
        """Write the data, waiting while the peer's buffer is full."""

    async def write_eof(self) -> None: ...


async def relay(first: ByteStream, second: ByteStream) -> None:
    """Copy both ways until both streams reach EOF. Raise the first error from either."""
    jobs = [asyncio.create_task(_copy(first, second)), asyncio.create_task(_copy(second, first))]
    try:
        await asyncio.gather(*jobs)
    finally:
        for job in jobs:
            job.cancel()


async def _copy(source: ByteStream, sink: ByteStream) -> None:
    while data := await source.read():
        await sink.write(data)
    await sink.write_eof()

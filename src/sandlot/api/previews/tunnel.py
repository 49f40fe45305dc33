"""Carrying bytes both ways, each until its own end."""

import asyncio
from typing import Protocol


class ByteStream(Protocol):
    async def read(self) -> bytes:
        """Nothing once the other side has sent all."""

    async def write(self, data: bytes) -> None:
        """Waits while the other side is behind."""

    async def write_eof(self) -> None: ...


async def relay(one: ByteStream, other: ByteStream) -> None:
    """Returns when both have sent all, and raises the first failure of either."""
    jobs = [asyncio.create_task(_copy(one, other)), asyncio.create_task(_copy(other, one))]
    try:
        await asyncio.gather(*jobs)
    finally:
        for job in jobs:
            job.cancel()


async def _copy(source: ByteStream, sink: ByteStream) -> None:
    while data := await source.read():
        await sink.write(data)
    await sink.write_eof()

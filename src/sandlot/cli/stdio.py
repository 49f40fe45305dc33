"""Unbuffered binary access to this process's standard streams."""

import os
import queue
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import TextIO

import typer

_READ_SIZE = 256 << 10
_BACKLOG = 16  # reads
SIGPIPE_EXIT = 141


def write(stream: TextIO | None, data: bytes) -> None:
    """Write all of `data`. If the pipe is closed, exit quietly as SIGPIPE would."""
    view = memoryview(data)
    while view and stream:
        try:
            view = view[os.write(stream.fileno(), view) :]
        except BlockingIOError:  # another process made the shared pipe or terminal non-blocking
            select.select([], [stream], [])
        except BrokenPipeError:
            raise typer.Exit(SIGPIPE_EXIT) from None


def has_input() -> bool:
    """Return whether stdin can be read. A background job that read its terminal would be stopped."""
    if sys.stdin and sys.platform != "win32":
        with suppress(OSError):
            return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return sys.stdin is not None


def read_chunks() -> Iterator[bytes]:
    while sys.stdin:
        try:
            if not (data := os.read(sys.stdin.fileno(), _READ_SIZE)):
                return
            yield data
        except BlockingIOError:
            select.select([sys.stdin], [], [])


def argument_or_stdin(argument: str) -> str:
    """Return the argument, or all of stdin for `-`."""
    return b"".join(read_chunks()).decode(errors="surrogateescape") if argument == "-" else argument


def read_batches() -> Iterator[bytes]:
    """Like `read_chunks`, but join the chunks that arrived while the caller was busy."""
    backlog: queue.Queue[bytes | OSError | None] = queue.Queue(_BACKLOG)

    def read() -> None:
        try:
            for data in read_chunks():
                backlog.put(data)
            backlog.put(None)
        except OSError as error:
            backlog.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        items = [backlog.get() for _ in range(max(backlog.qsize(), 1))]
        if batch := b"".join(item for item in items if isinstance(item, bytes)):
            yield batch
        if isinstance(items[-1], OSError):
            raise items[-1]
        if items[-1] is None:
            return

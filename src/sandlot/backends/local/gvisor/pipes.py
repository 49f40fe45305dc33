"""A transport to an agent over named pipes, which survive a checkpoint. See `agent.gvisor`."""

import asyncio
import errno
import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sandlot.agent.gvisor import CONNECT_PREFIX
from sandlot.backends.agent_connection import AgentConnection

# The agent's open flags. It must not be able to read its replies: a checkpoint drains readable pipes.
_PIPES = {"calls": os.O_RDONLY, "answers": os.O_WRONLY, "bell": os.O_RDWR}
_CAPACITY = 1 << 18
_HIGH_WATER = 1 << 18


class PipeTransport(asyncio.Transport):
    """The server holds both ends of each pipe, so the connection survives a checkpoint and restore."""

    def __init__(self, directory: Path, connection: AgentConnection) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._connection = connection
        self._write_buffer = bytearray()
        self._closing = self._writing_paused = False
        self._sync_marker = CONNECT_PREFIX + secrets.token_hex(8).encode()  # cleared when the agent echoes it
        self._partial_marker = b""
        with ExitStack() as stack:
            self._fds = []
            for name in _PIPES:
                with suppress(FileExistsError):
                    os.mkfifo(directory / name, 0o600)
                self._fds.append(fd := os.open(directory / name, os.O_RDWR | os.O_NONBLOCK))
                stack.callback(os.close, fd)
            self._calls, self._answers, control = self._fds
            for fd in self._calls, self._answers:
                with suppress(OSError):
                    fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, _CAPACITY)
            os.write(control, self._sync_marker + b"\n")
            self._close = stack.pop_all().close
        connection.connection_made(self)
        self._loop.add_reader(self._answers, self._read)

    @contextmanager
    def agent_fds(self) -> Iterator[list[int]]:
        """Yield the agent's standard input, output and error."""
        if self._closing:  # the descriptors may have been reused
            raise OSError(errno.EPIPE, "the link to the agent is closed")
        with ExitStack() as stack:
            ends = []
            for fd, flags in zip(self._fds, _PIPES.values(), strict=True):
                ends.append(end := os.open(f"/proc/self/fd/{fd}", flags))
                stack.callback(os.close, end)
            yield ends

    def write(self, data: bytes | bytearray | memoryview) -> None:  # type: ignore[type-arg, unused-ignore]
        waiting = bool(self._write_buffer)
        self._write_buffer += data
        if not (waiting or self._sync_marker):
            self._flush()
        if len(self._write_buffer) > _HIGH_WATER and not self._writing_paused:
            self._writing_paused = True
            self._connection.pause_writing()

    def get_write_buffer_size(self) -> int:
        return len(self._write_buffer)

    def is_closing(self) -> bool:
        return self._closing

    def abort(self) -> None:
        if not self._closing:
            self._closing = True
            self._loop.remove_reader(self._answers)
            self._loop.remove_writer(self._calls)
            self._close()
            self._loop.call_soon(self._connection.connection_lost, None)

    def _flush(self) -> None:
        with suppress(BlockingIOError):
            del self._write_buffer[: os.write(self._calls, self._write_buffer)]
        if self._write_buffer:
            self._loop.add_writer(self._calls, self._flush)
            return
        self._loop.remove_writer(self._calls)
        if self._writing_paused:
            self._writing_paused = False
            self._connection.resume_writing()

    def _read(self) -> None:
        try:
            data = os.read(self._answers, _CAPACITY)
        except BlockingIOError:
            return
        if self._sync_marker:
            before, found, data = (self._partial_marker + data).partition(self._sync_marker)
            self._partial_marker = before[-len(self._sync_marker) :]
            if not found:
                return
            self._sync_marker = b""
            self._flush()
        self._connection.data_received(data)

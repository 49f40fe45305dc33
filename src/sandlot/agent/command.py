"""One command, from its start to its exit code."""

from __future__ import annotations

import os
from time import monotonic, time

from sandlot.agent import clock, codec, loop, oom, process_tree, protocol, spawn
from sandlot.agent.output import Output, Spool

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Message

_READ_SIZE = 64 << 10
_MAX_PIPE = 1 << 20  # the most that an unprivileged process can make a pipe hold
_READER_TIMEOUT = 10  # seconds to wait for an announced reader
# Seconds to delay `collected` output, so that a short command wakes the caller only once.
_COALESCE_DELAY = 0.005


class Command:
    """A command. With a `directory`, its status and output are stored there and outlive this agent."""

    def __init__(self, status: Message, directory: str | None) -> None:
        self.status = status
        self.directory = directory
        self.output = Output(Spool(directory) if directory else None)
        self.process: spawn.Process | None = None
        self.kills_in_progress = 0
        self.changed = loop.Condition()
        self._readers: dict[Call, int] = {}
        self._reader_progress = loop.Condition()
        self._no_reader_since = clock.now()
        self._reader_deadline = self._coalesce_until = 0.0
        self._memo = ""
        self._killed = False
        self._oom_kills_before = 0

    @classmethod
    def load(cls, directory: str) -> Command:
        with open(f"{directory}/status", "rb") as file:
            command = cls(codec.loads(file.read(protocol.MAX_PAYLOAD)), directory)
        if command.running:
            command.status["phase"] = "lost"
        assert command.output.spool
        command.output.end = command.output.spool.reopen()
        return command

    @property
    def running(self) -> bool:
        return bool(self.status["phase"] == "running")

    @property
    def has_reader(self) -> bool:
        """Whether a caller is reading its output, or is about to."""
        return bool(self._readers) or monotonic() < self._reader_deadline

    def describe(self) -> Message:
        return {**self.status, "output_bytes": self.output.end, "memo": self._memo}

    def start(self, request: Message) -> None:
        self._oom_kills_before = oom.oom_kill_count()
        self.process = spawn.process_class(request)
        self.status["pid"] = self.process.child.pid
        self._memo = request.get("memo", "")
        if request.get("collected"):
            self._coalesce_until = monotonic() + _COALESCE_DELAY
        if request.get("awaited"):
            self._reader_deadline = monotonic() + _READER_TIMEOUT
        self._save()

    async def supervise(self, timeout: float | None, linger: float | None) -> None:
        """Collect output until the process ends. Kill it after `timeout`, or `linger` with no reader."""
        process = self.process
        assert process
        deadline = None if timeout is None else clock.now() + timeout
        if monotonic() < self._coalesce_until:
            quiet_until = min(self._coalesce_until, clock.to_monotonic(deadline) or self._coalesce_until)
            await loop.wait(process.child.exited, until=quiet_until)
        while process.child.code is None or self.kills_in_progress:
            limits = [] if deadline is None else [deadline]
            if linger is not None and not self._readers:
                limits.append(self._no_reader_since + linger)
            if limits and clock.now() >= min(limits) and not self._killed:
                self.status["timed_out"] = min(limits) == deadline
                await self.kill()
                continue
            until = clock.to_monotonic(min(limits, default=None))
            if monotonic() < self._reader_deadline:
                until = min(until or self._reader_deadline, self._reader_deadline)
            await loop.wait(
                process.child.exited,
                clock.restarted,
                self._reader_progress,
                read=list(process.outputs) if self._has_room() else (),
                until=None if self._killed else until,
            )
            for fd in list(process.outputs):
                if self._has_room():
                    self._read_output(process, fd)

        # The process's output is all in the pipes now. Later writes by its children are not part of it.
        for fd in list(process.outputs):
            stop_at = self.output.end + _MAX_PIPE
            while self.output.end < stop_at and self._read_output(process, fd, keep=True):
                pass
        process.close_input()
        for fd, source in process.outputs.items():
            if source == protocol.TERMINAL:
                os.close(fd)
            else:
                loop.Task(_discard(fd))
        process.outputs.clear()
        self._finish(process.child.code)

    async def kill(self) -> None:
        """Kill the whole tree, which may have outlived the command itself."""
        if self.process:
            child = self.process.child
            self._killed = self._killed or child.code is None
            self.kills_in_progress += 1
            try:
                await process_tree.kill(self.process.mark, child.pid if child.code is None else None)
            finally:
                self.kills_in_progress -= 1
                self._reader_progress.notify()
                self.changed.notify()

    async def stream_output(self, call: Call, offset: int, follow: bool) -> Message:
        """Send the status, then the output from `offset`. Return the status that matches what was sent."""
        status = self.describe()
        self._readers[call] = offset
        if offset == 0 and follow:
            self._reader_deadline = 0
        self._reader_progress.notify()
        try:
            if monotonic() < self._coalesce_until:
                await loop.wait(self.changed, until=self._coalesce_until)
            await call.send_note(status)
            while True:
                chunks = self.output.read(offset)
                if follow:
                    status = self.describe()
                for start, source, data in chunks:
                    await call.send(protocol.OUTPUT_HEADER.pack(start, source) + data)
                    self._readers[call] = offset = start + len(data)
                    self._reader_progress.notify()
                if chunks and offset < status["output_bytes"]:
                    continue
                if not follow or status["phase"] != "running":
                    return status
                if not chunks:
                    await loop.wait(self.changed)
        finally:
            del self._readers[call]
            self._no_reader_since = clock.now()
            self._reader_progress.notify()

    def _has_room(self) -> bool:
        awaited = monotonic() < self._reader_deadline
        slowest = 0 if awaited else min(self._readers.values(), default=self.output.end)
        return self.output.end - slowest < self.output.max_reader_lag

    def _read_output(self, process: spawn.Process, fd: int, keep: bool = False) -> bool:
        try:
            data = os.read(fd, _READ_SIZE)
        except BlockingIOError:
            return False
        except OSError:  # a terminal reports end of file as an error
            data = b""
        if data:
            self.output.append(process.outputs[fd], data, keep)
            self.changed.notify()
        else:
            del process.outputs[fd]
            os.close(fd)
        return bool(data)

    def _finish(self, code: int) -> None:
        self.output.close()
        self._memo = ""
        if self.running:
            exit_code = code if code >= 0 else 128 - code
            self.status.update(
                phase="killed" if self._killed else "exited",
                exit_code=exit_code,
                signal=-code if code < 0 else None,
                # A shell reports its child's death by SIGKILL as 137 too.
                oom_killed=exit_code == 137
                and not self._killed
                and oom.oom_kill_count() > self._oom_kills_before,
                exited_at=time(),
            )
            self._save()
        self.changed.notify()

    def _save(self) -> None:
        if self.directory:
            try:
                os.makedirs(self.directory, exist_ok=True)
                with open(f"{self.directory}/status.new", "wb") as file:
                    file.write(codec.dumps(self.status))
                os.rename(f"{self.directory}/status.new", f"{self.directory}/status")
            except OSError:
                pass  # a full disk must not stop the command that would clear it


async def _discard(fd: int) -> None:
    """Keep a pipe drained, so that a child left in the background neither blocks nor gets SIGPIPE."""
    try:
        while await loop.read(fd, _READ_SIZE):
            await loop.yield_now()
    finally:
        os.close(fd)

"""A sandbox's logs: the output that its agent keeps of its commands, as lines."""

import asyncio
import codecs
import math
from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from sandlot.backends.guest import Guest
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.startup_commands import MAIN_COMMAND_ID
from sandlot.model import validation
from sandlot.model.errors import NotFound, NotRunning
from sandlot.model.guest import CommandStatus, OutputStream, Phase
from sandlot.model.identity import Caller, Scope
from sandlot.model.monitoring import LogLine
from sandlot.model.sandbox import SandboxRef, State

MAX_TAIL = 10_000  # lines

_MAX_TAIL_BYTES = 4 << 20
_MAX_COMMANDS = 1000
_MAX_LINE = 64 << 10  # characters after which an unfinished line is emitted
_READ_SIZE = 64 << 10  # bytes of one command that are read at a time
_POLL_INTERVAL = 0.25  # seconds. Unlike an attached reader, polling never blocks a command.


class _LineReader:
    """Splits one command's output into lines, starting at an offset."""

    def __init__(self, offset: int) -> None:
        self.offset = offset
        self._skipped = 0
        self._partial_lines: dict[OutputStream, str] = defaultdict(str)
        self._decoders: dict[OutputStream, codecs.IncrementalDecoder] = defaultdict(
            lambda: codecs.getincrementaldecoder("utf-8")("replace")
        )

    async def read(self, guest: Guest, command: CommandStatus, maximum: int, keep: int) -> list[LogLine]:
        """Read about `maximum` more bytes, and return the last `keep` complete lines."""
        found: list[tuple[OutputStream, str]] = []
        with suppress(NotFound), guest.output(command.id, self.offset, follow=False) as output:
            await output.wait_started()
            async for chunk in output:
                self._skipped += max(chunk.offset - self.offset, 0)
                self.offset, source = chunk.end, chunk.source
                text = self._partial_lines[source] + self._decoders[source].decode(chunk.data)
                *ended, self._partial_lines[source] = text.split("\n")
                if len(self._partial_lines[source]) > _MAX_LINE:
                    ended.append(self._partial_lines.pop(source))
                found += ((source, each.removesuffix("\r")) for each in ended[-keep:])
                del found[:-keep]
                if (maximum := maximum - max(len(chunk.data), 1)) <= 0:
                    break
        lines = [LogLine(command, *each) for each in found]
        if lines and self._skipped:
            lines[0], self._skipped = LogLine(command, *found[0], self._skipped), 0
        return lines

    def flush(self, command: CommandStatus) -> list[LogLine]:
        """Return the remaining text that has no final newline."""
        texts = {
            source: self._partial_lines.pop(source, "") + decoder.decode(b"", final=True)
            for source, decoder in self._decoders.items()
        }
        return [LogLine(command, source, text) for source, text in texts.items() if text]


class Logs:
    def __init__(self, records: SandboxRecords, access: SandboxAccess) -> None:
        self._records = records
        self._access = access

    async def tail(self, caller: Caller, ref: SandboxRef, count: int) -> tuple[list[LogLine], bool]:
        """The last lines, and whether there are earlier ones."""
        validation.check_range("tail", count, 0, MAX_TAIL)
        return await self._access.inspect(caller, ref, Scope.EXEC, lambda guest: _tail(guest, count, None))

    async def follow(self, caller: Caller, ref: SandboxRef, count: int) -> AsyncGenerator[list[LogLine]]:
        """The last lines, and then new ones until the sandbox stops. The first batch may be empty."""
        validation.check_range("tail", count, 0, MAX_TAIL)
        id = (await self._records.get(caller, ref, Scope.EXEC)).id
        readers: dict[str, _LineReader] = {}
        yield (
            await self._access.inspect(caller, id, Scope.EXEC, lambda guest: _tail(guest, count, readers))
        )[0]
        with suppress(NotFound):
            while (state := (await self._records.get(caller, id, Scope.EXEC)).state) in _LIVE_STATES:
                lines = []
                if state is not State.PAUSED:
                    with suppress(NotRunning):
                        lines = await self._access.inspect(
                            caller, id, Scope.EXEC, lambda it: _read_new_lines(it, readers)
                        )
                if lines:
                    yield lines
                await asyncio.sleep(_POLL_INTERVAL / 10 if lines else _POLL_INTERVAL)


_LIVE_STATES = (State.CREATING, State.RUNNING, State.PAUSED)


async def _logged_commands(guest: Guest) -> list[CommandStatus]:
    """The commands to log, by end time, with running ones last. Lines have no timestamps to sort by."""
    found = []
    async with aclosing(guest.commands()) as statuses:
        async for status in statuses:
            found.append(status)
            if len(found) == _MAX_COMMANDS:
                break
    return sorted(
        (each for each in found if each.background and (each.id == MAIN_COMMAND_ID or not each.terminal)),
        key=lambda it: (
            math.inf if it.phase is Phase.RUNNING else it.exited_at or it.started_at,
            it.started_at,
        ),
    )


async def _tail(
    guest: Guest, count: int, readers: dict[str, _LineReader] | None
) -> tuple[list[LogLine], bool]:
    """Return the last `count` lines, and whether there are earlier ones.

    If `readers` is given, it is filled in for `_read_new_lines`, which then emits any unfinished line.
    """
    lines: list[LogLine] = []
    remaining, earlier = _MAX_TAIL_BYTES, False
    for command in reversed(await _logged_commands(guest)):
        size = command.output_bytes
        reader, start = _LineReader(size), size
        found: list[LogLine] = []
        for window in min(_READ_SIZE, remaining), remaining:
            if start == 0 or remaining <= 0 or len(lines) + len(found) > count:
                break
            reader = _LineReader(start := max(size - window, 0))
            found = await reader.read(guest, command, window, count + 2)
            if readers is None or command.phase is not Phase.RUNNING:
                found += reader.flush(command)
            if start:
                del found[:1]  # it may have begun before the window
        remaining -= size - start
        earlier = earlier or start > 0
        lines[:0] = found
        if readers is not None:
            readers[command.id] = reader
    return lines[max(len(lines) - count, 0) :], earlier or len(lines) > count


async def _read_new_lines(guest: Guest, readers: dict[str, _LineReader]) -> list[LogLine]:
    lines: list[LogLine] = []
    commands = await _logged_commands(guest)
    for gone in readers.keys() - {command.id for command in commands}:
        del readers[gone]
    remaining = 4 * _READ_SIZE
    for command in commands:
        reader = readers.setdefault(command.id, _LineReader(0))
        if reader.offset < command.output_bytes and remaining > 0:
            found = await reader.read(guest, command, _READ_SIZE, _MAX_TAIL_BYTES)
            remaining -= sum(len(line.text) + 1 for line in found)
            lines += found
        if command.phase is not Phase.RUNNING and reader.offset >= command.output_bytes:
            lines += reader.flush(command)
    return lines

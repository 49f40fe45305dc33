"""A sandbox's logs: the output that its agent keeps of its commands, as lines."""

import asyncio
import codecs
import math
from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass

from sandlot.backends.guest import Guest
from sandlot.core import rules
from sandlot.core.creating.startups import MAIN
from sandlot.core.lifetimes.access import Access
from sandlot.core.records import Records, Ref
from sandlot.model.errors import NotFound, NotRunning
from sandlot.model.guest import CommandStatus, Phase, Source
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import State

MAX_TAIL = 10_000  # lines

_MAX_TAIL_BYTES = 4 << 20
_MAX_COMMANDS = 1000
_MAX_LINE = 64 << 10  # characters, after which a line that has not ended is given out
_STEP = 64 << 10  # bytes of one command that are read at a time
_POLL = 0.25  # seconds. Unlike a reader that stays attached, polling never holds a command back.


@dataclass(frozen=True, slots=True)
class Line:
    command: CommandStatus
    source: Source
    text: str
    skipped_bytes: int = 0  # of the command's output before it, which a follower was too slow for


class _Reader:
    """One command's output from an offset."""

    def __init__(self, offset: int) -> None:
        self.offset = offset
        self._skipped = 0
        self._unended: dict[Source, str] = defaultdict(str)
        self._decoders: dict[Source, codecs.IncrementalDecoder] = defaultdict(
            lambda: codecs.getincrementaldecoder("utf-8")("replace")
        )

    async def read(self, guest: Guest, command: CommandStatus, most: int, keep: int) -> list[Line]:
        """The last `keep` lines that end in about the next `most` bytes."""
        found: list[tuple[Source, str]] = []
        with suppress(NotFound), guest.output(command.id, self.offset, follow=False) as output:
            await output.started()
            async for chunk in output:
                self._skipped += max(chunk.offset - self.offset, 0)
                self.offset, source = chunk.end, chunk.source
                text = self._unended[source] + self._decoders[source].decode(chunk.data)
                *ended, self._unended[source] = text.split("\n")
                if len(self._unended[source]) > _MAX_LINE:
                    ended.append(self._unended.pop(source))
                found += ((source, each.removesuffix("\r")) for each in ended[-keep:])
                del found[:-keep]
                if (most := most - max(len(chunk.data), 1)) <= 0:
                    break
        lines = [Line(command, *each) for each in found]
        if lines and self._skipped:
            lines[0], self._skipped = Line(command, *found[0], self._skipped), 0
        return lines

    def rest(self, command: CommandStatus) -> list[Line]:
        """What no newline has ended."""
        texts = {
            source: self._unended.pop(source, "") + decoder.decode(b"", final=True)
            for source, decoder in self._decoders.items()
        }
        return [Line(command, source, text) for source, text in texts.items() if text]


class Logs:
    def __init__(self, records: Records, access: Access) -> None:
        self._records = records
        self._access = access

    async def tail(self, caller: Caller, ref: Ref, count: int) -> tuple[list[Line], bool]:
        """The last lines, and whether there are earlier ones."""
        rules.between("tail", count, 0, MAX_TAIL)
        return await self._access.peek(caller, ref, Scope.EXEC, lambda guest: _tail(guest, count, None))

    async def follow(self, caller: Caller, ref: Ref, count: int) -> AsyncGenerator[list[Line]]:
        """The last lines, and then new ones until the sandbox stops. The first batch may be empty."""
        rules.between("tail", count, 0, MAX_TAIL)
        id = (await self._records.get(caller, ref, Scope.EXEC)).id
        readers: dict[str, _Reader] = {}
        yield (await self._access.peek(caller, id, Scope.EXEC, lambda guest: _tail(guest, count, readers)))[0]
        with suppress(NotFound):
            while (state := (await self._records.get(caller, id, Scope.EXEC)).state) in _LIVE:
                lines = []
                if state is not State.PAUSED:
                    with suppress(NotRunning):
                        lines = await self._access.peek(caller, id, Scope.EXEC, lambda it: _news(it, readers))
                if lines:
                    yield lines
                await asyncio.sleep(_POLL / 10 if lines else _POLL)


_LIVE = (State.CREATING, State.RUNNING, State.PAUSED)


async def _commands(guest: Guest) -> list[CommandStatus]:
    """In the order that they ended, and the running ones last. The agent keeps no time for a line."""
    found = []
    async with aclosing(guest.commands()) as statuses:
        async for status in statuses:
            found.append(status)
            if len(found) == _MAX_COMMANDS:
                break
    return sorted(
        (each for each in found if each.background and (each.id == MAIN or not each.terminal)),
        key=lambda it: (
            math.inf if it.phase is Phase.RUNNING else it.exited_at or it.started_at,
            it.started_at,
        ),
    )


async def _tail(guest: Guest, count: int, readers: dict[str, _Reader] | None) -> tuple[list[Line], bool]:
    """With `readers`, which it fills in for `_news`, a line that may yet be ended is left for that."""
    lines: list[Line] = []
    room, earlier = _MAX_TAIL_BYTES, False
    for command in reversed(await _commands(guest)):
        size = command.output_bytes
        reader, start = _Reader(size), size
        found: list[Line] = []
        for window in min(_STEP, room), room:
            if start == 0 or room <= 0 or len(lines) + len(found) > count:
                break
            reader = _Reader(start := max(size - window, 0))
            found = await reader.read(guest, command, window, count + 2)
            if readers is None or command.phase is not Phase.RUNNING:
                found += reader.rest(command)
            if start:
                del found[:1]  # it may have begun before the window
        room -= size - start
        earlier = earlier or start > 0
        lines[:0] = found
        if readers is not None:
            readers[command.id] = reader
    return lines[max(len(lines) - count, 0) :], earlier or len(lines) > count


async def _news(guest: Guest, readers: dict[str, _Reader]) -> list[Line]:
    lines: list[Line] = []
    commands = await _commands(guest)
    for gone in readers.keys() - {command.id for command in commands}:
        del readers[gone]
    room = 4 * _STEP
    for command in commands:
        reader = readers.setdefault(command.id, _Reader(0))
        if reader.offset < command.output_bytes and room > 0:
            found = await reader.read(guest, command, _STEP, _MAX_TAIL_BYTES)
            room -= sum(len(line.text) + 1 for line in found)
            lines += found
        if command.phase is not Phase.RUNNING and reader.offset >= command.output_bytes:
            lines += reader.rest(command)
    return lines

"""Finding an interpreter's prompt in its output."""

import asyncio
from contextlib import suppress

from sandlot.core.inside.commands import Following
from sandlot.core.repl.interpreters import CELL, CELL_READ, WRAPPED_LINE
from sandlot.model.guest import CommandStatus, Phase
from sandlot.model.programs import Dialogue

SETTLE = 0.3  # seconds for a prompt that is due, or that other output has followed
TAIL = 1024  # bytes in which a prompt is looked for

_ECHOES = CELL.encode(), WRAPPED_LINE.encode()
_DISTINCT = 5  # a shorter prompt counts only at the very end of the output


class Screen:
    """What a program has printed since it was last typed to."""

    def __init__(self, output: Following, offset: int, dialogue: Dialogue | None) -> None:
        self._following = output
        self._chunks = aiter(output)
        self._offset = offset
        self._dialogue = dialogue
        self._prompts = [prompt.encode() for prompt in dialogue.prompts] if dialogue else []
        self.clear(TAIL * 64, echo_end="")

    def clear(self, room: int, echo_end: str) -> None:
        """What comes before `echo_end`, if there is one, is the echo of the input."""
        self._room, self._echo_end = room, echo_end.encode()
        self._kept = bytearray()
        self._tail = b""
        self._buried = False  # a prompt has shown, and other output after it
        self.truncated = False

    @property
    def status(self) -> CommandStatus:
        return self._following.status

    @property
    def ended(self) -> bool:
        return self.status.phase is not Phase.RUNNING

    @property
    def prompt(self) -> str:
        """The one that it waits at, if any."""
        showing = [it for it in self._prompts if self._tail.endswith(it)] or self._prompts[: self._buried]
        return max(showing, key=len, default=b"").decode()

    @property
    def output(self) -> bytes:
        """Without the prompt."""
        if self.truncated or not self.prompt:
            return bytes(self._kept)
        before, _, after = self._kept.rpartition(self.prompt.encode())
        return bytes(before + after)

    async def catch_up(self, offset: int) -> None:
        while self._offset < offset and await self._take():
            pass

    async def read(self, may_continue: bool = False) -> None:
        """Until a prompt or the end. Where the prompt that may come is not known, a silence will do."""
        dialogue, loop = self._dialogue, asyncio.get_running_loop()
        unknown = not self._prompts or (may_continue and len(self._prompts) < 2)
        deadline = None
        with suppress(TimeoutError):
            while not any(map(self._tail.endswith, self._prompts)):
                if self._buried:
                    deadline = deadline or loop.time() + SETTLE
                elif dialogue and unknown:
                    deadline = loop.time() + dialogue.quiet_seconds
                async with asyncio.timeout_at(deadline):
                    if not await self._take():
                        return

    async def _take(self) -> bool:
        if (chunk := await anext(self._chunks, None)) is None:
            return False
        self._offset, data = chunk.end, chunk.data
        if self._echo_end:
            _, ended, data = data.partition(self._echo_end)
            self._echo_end = b"" if ended else self._echo_end
        recent = self._tail + data
        self._tail = recent[-TAIL:]
        if self._prompts and len(usual := self._prompts[0]) >= _DISTINCT:
            _, seen, after = recent.rpartition(usual)
            if seen:  # the echo of a cell says that the prompt has been taken up
                self._buried = bool(after) and not (after.startswith(_ECHOES) or CELL_READ.encode() in after)
        room = self._room - len(self._kept)
        self._kept += data[:room]
        self.truncated |= len(data) > room
        return True

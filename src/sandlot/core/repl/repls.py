"""Interactive interpreters that keep their state between inputs.

Each runs on a terminal. It is given one line at a time, and has answered when its prompt shows again.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace

from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.inside.commands import MAX_COLLECTED, Commands
from sandlot.core.inside.programs import Found, Programs
from sandlot.core.lifetimes.access import Access
from sandlot.core.lifetimes.timeouts import running_timeout
from sandlot.core.records import Records, Ref
from sandlot.core.repl.interpreters import CELL_READ, encode_cell, wrap_bash_line
from sandlot.core.repl.screens import SETTLE, TAIL, Screen
from sandlot.core.tasks import Locks
from sandlot.model.errors import Conflict, Invalid, SandlotError
from sandlot.model.guest import CommandRequest, CommandStatus
from sandlot.model.identity import Caller, Scope
from sandlot.model.programs import Interpreter

_ENV = {"TERM": "dumb", "PAGER": "cat", "GIT_PAGER": "cat"}  # no one is there to turn a page
_SIZE = (500, 100)
_START_PATIENCE = 30  # seconds
# A terminal drops what passes 4,095 bytes in a line, unless Ctrl-D hands the line over in pieces.
_PIECE = 1000


@dataclass(slots=True)
class Turn:
    """An input, the prompt that it was typed at, and what came between its echo and the next prompt."""

    prompt: str
    input: str
    output: bytes = b""


@dataclass(slots=True)
class Answer:
    status: CommandStatus
    turns: list[Turn] = field(default_factory=list)
    timed_out: bool = False  # the interpreter is still at it
    truncated: bool = False


class Repls:
    def __init__(self, context: Context, records: Records, access: Access, commands: Commands) -> None:
        self._context = context
        self._records = records
        self._commands = commands
        self._locks = Locks()
        self.programs = Programs(context, records, access, commands)
        self.open = self.programs.open

    async def start(
        self,
        caller: Caller,
        ref: Ref,
        interpreter: Interpreter,
        request: CommandRequest,
        idle_seconds: float = 0,
    ) -> Found:
        """Returns when it is ready for input. `request` has all but the arguments."""
        await self._records.get(caller, ref, Scope.EXEC)
        _check(interpreter)
        request = replace(
            request, env=_ENV | interpreter.env | request.env, terminal=request.terminal or _SIZE
        )
        for argv in interpreter.candidates:
            try:
                found = await self.programs.start(
                    caller, ref, replace(request, argv=list(argv)), idle_seconds, interpreter.dialogue
                )
            except Invalid as error:
                if error.code != "program_not_found":
                    raise
                continue
            try:
                return await self._ready(caller, found)
            except BaseException:
                with suppress(SandlotError):
                    await self.programs.delete(caller, ref, found.program.id)
                raise
        names = " or ".join(argv[0][:64] for argv in interpreter.candidates)
        message = f"the sandbox has no {names}. Install it, or start from an image that has it."
        raise Invalid(message, code="program_not_found", field="language")

    async def restart(self, caller: Caller, ref: Ref, id: str) -> Found:
        """Any program. An interpreter loses its state."""
        return await self._ready(caller, await self.programs.restart(caller, ref, id))

    async def ask(self, caller: Caller, ref: Ref, id: str, code: str, timeout: float) -> Answer:
        """Inputs at once take turns. A program that is no interpreter has answered when it ends."""
        found = await self.programs.get(caller, ref, id)
        rules.between("timeout_seconds", timeout, 0.001, rules.MAX_SECONDS)
        answer = Answer(found.status)
        try:
            async with running_timeout(self._context, found.sandbox.id, timeout), self._locks.hold(id):
                found = await self.programs.get(caller, ref, id)
                if not found.running:
                    raise Conflict("the program has ended. Restart it.", code="command_ended")
                async with self._screen(caller, found) as screen:
                    await self._converse(caller, found, screen, code.removesuffix("\n"), answer)
        except TimeoutError:
            answer.timed_out = True
        return answer

    async def _converse(
        self, caller: Caller, found: Found, screen: Screen, code: str, answer: Answer
    ) -> None:
        dialogue = found.program.dialogue
        await screen.catch_up(found.status.output_bytes)
        if dialogue and dialogue.prompts:
            with suppress(TimeoutError):
                await asyncio.wait_for(screen.read(), SETTLE)
        # With no prompt showing, it is the running code that asks for input.
        as_cell = bool(dialogue and dialogue.cells and screen.prompt)
        inputs = code.replace("\r\n", "\n").split("\n") if dialogue and not as_cell else [code]
        room = MAX_COLLECTED
        for number, text in enumerate(inputs, 1):
            turn = Turn(screen.prompt, text)
            answer.turns.append(turn)
            wrapped = bool(dialogue and dialogue.wrapped and screen.prompt in dialogue.prompts[:2])
            line = (encode_cell(text) if as_cell else wrap_bash_line(text) if wrapped else text).encode()
            screen.clear(room, CELL_READ if as_cell or wrapped else "\n" if dialogue else "")
            try:
                await self.programs.send(caller, found, (_in_pieces(line) if dialogue else line) + b"\n")
                await screen.read(may_continue=number < len(inputs))
            finally:
                turn.output, answer.status = screen.output, screen.status
                answer.truncated |= screen.truncated
            room -= len(turn.output)
            if screen.ended:
                return

    async def _ready(self, caller: Caller, found: Found) -> Found:
        if not (dialogue := found.program.dialogue):
            return found
        async with self._screen(caller, found) as screen:
            with suppress(TimeoutError):
                await asyncio.wait_for(screen.read(), _START_PATIENCE)
                if dialogue.setup and not screen.ended:
                    setup = self._converse(caller, found, screen, dialogue.setup, Answer(found.status))
                    await asyncio.wait_for(setup, _START_PATIENCE)
                if not screen.ended:
                    return found
        what = "ended" if screen.ended else f"showed no prompt in {_START_PATIENCE} s"
        said = screen.output[-500:].decode(errors="replace").strip()
        raise Invalid(f"the interpreter {dialogue.language} {what}. It said: {said!r}", code="repl_failed")

    @asynccontextmanager
    async def _screen(self, caller: Caller, found: Found) -> AsyncIterator[Screen]:
        offset = max(found.status.output_bytes - TAIL, 0)
        async with self._commands.follow(caller, found.sandbox.id, found.status.id, offset) as output:
            with self.programs.idle_limits.hold(found.sandbox, found.status.id):
                yield Screen(output, offset, found.program.dialogue)


def _in_pieces(line: bytes) -> bytes:
    return b"\x04".join(line[start : start + _PIECE] for start in range(0, len(line), _PIECE))


def _check(interpreter: Interpreter) -> None:
    dialogue = interpreter.dialogue
    rules.text("language", dialogue.language, 64)
    rules.between("the number of candidates", len(interpreter.candidates), 1, 16)
    rules.between("the quiet time, in seconds,", dialogue.quiet_seconds, 0.001, _START_PATIENCE - 1)
    for prompt in dialogue.prompts:
        rules.between("the prompt's length", len(prompt), 1, 128)

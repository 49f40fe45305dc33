"""REPLs: interactive interpreters that keep their state between inputs.

Each runs on a terminal and gets one line at a time. A line is finished when the prompt appears again.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace

from sandlot.core.background_tasks import Locks
from sandlot.core.context import Context
from sandlot.core.exec.programs import Programs
from sandlot.core.exec.service import MAX_COLLECTED, Commands
from sandlot.core.records import SandboxRecords
from sandlot.core.repls.interpreters import CELL_ACK, encode_cell, find_interpreter, wrap_bash_line
from sandlot.core.repls.prompt_reader import PROMPT_WAIT, TAIL_BYTES, PromptReader
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.timeouts import pause_aware_timeout
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid, SandlotError
from sandlot.model.guest import CommandRequest, CommandStatus
from sandlot.model.identity import Caller, Scope
from sandlot.model.program_state import ProgramState
from sandlot.model.programs import ReplSpec
from sandlot.model.sandbox import SandboxRef

__all__ = ["ReplExchange", "ReplResult", "Repls", "find_interpreter"]

_ENV = {"TERM": "dumb", "PAGER": "cat", "GIT_PAGER": "cat"}  # a pager would wait forever
_TERMINAL_SIZE = (500, 100)
_START_TIMEOUT = 30  # seconds
# A terminal truncates a line at 4,095 bytes, unless Ctrl-D flushes it in pieces.
_LINE_CHUNK_SIZE = 1000


@dataclass(slots=True)
class ReplExchange:
    """An input, the prompt that it was typed at, and what came between its echo and the next prompt."""

    prompt: str
    input: str
    output: bytes = b""


@dataclass(slots=True)
class ReplResult:
    status: CommandStatus
    turns: list[ReplExchange] = field(default_factory=list)
    timed_out: bool = False  # the interpreter is still running the input
    truncated: bool = False


class Repls:
    def __init__(
        self, context: Context, records: SandboxRecords, access: SandboxAccess, commands: Commands
    ) -> None:
        self._context = context
        self._records = records
        self._commands = commands
        self._locks = Locks()
        self.programs = Programs(context, records, access, commands)
        self.open = self.programs.open

    async def start(
        self,
        caller: Caller,
        ref: SandboxRef,
        interpreter: ReplSpec,
        request: CommandRequest,
        idle_seconds: float = 0,
    ) -> ProgramState:
        """Start a REPL and wait until it is ready for input. `request` sets everything but `argv`."""
        await self._records.get(caller, ref, Scope.EXEC)
        _check(interpreter)
        request = replace(
            request, env=_ENV | interpreter.env | request.env, terminal=request.terminal or _TERMINAL_SIZE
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
                return await self._wait_ready(caller, found)
            except BaseException:
                with suppress(SandlotError):
                    await self.programs.delete(caller, ref, found.program.id)
                raise
        names = " or ".join(argv[0][:64] for argv in interpreter.candidates)
        message = f"the sandbox has no {names}. Install it, or start from an image that has it."
        raise Invalid(message, code="program_not_found", field="language")

    async def restart(self, caller: Caller, ref: SandboxRef, id: str) -> ProgramState:
        """Restart any program. A REPL loses its state."""
        return await self._wait_ready(caller, await self.programs.restart(caller, ref, id))

    async def execute(
        self, caller: Caller, ref: SandboxRef, id: str, code: str, timeout: float
    ) -> ReplResult:
        """Send input and collect the response. Concurrent inputs run one at a time.

        For a program that is not a REPL, the response ends when the program does.
        """
        found = await self.programs.get(caller, ref, id)
        validation.check_range("timeout_seconds", timeout, 0.001, validation.MAX_SECONDS)
        result = ReplResult(found.status)
        try:
            async with pause_aware_timeout(self._context, found.sandbox.id, timeout), self._locks.hold(id):
                found = await self.programs.get(caller, ref, id)
                if not found.running:
                    raise Conflict("the program has ended. Restart it.", code="command_ended")
                async with self._open_reader(caller, found) as reader:
                    await self._send_and_read(caller, found, reader, code.removesuffix("\n"), result)
        except TimeoutError:
            result.timed_out = True
        return result

    async def _send_and_read(
        self, caller: Caller, found: ProgramState, reader: PromptReader, code: str, result: ReplResult
    ) -> None:
        protocol = found.program.dialogue
        await reader.read_to_offset(found.status.output_bytes)
        if protocol and protocol.prompts:
            with suppress(TimeoutError):
                await asyncio.wait_for(reader.read(), PROMPT_WAIT)
        # If no prompt is showing, the input is for the code that is running.
        as_cell = bool(protocol and protocol.cells and reader.prompt)
        inputs = code.replace("\r\n", "\n").split("\n") if protocol and not as_cell else [code]
        remaining = MAX_COLLECTED
        for number, text in enumerate(inputs, 1):
            exchange = ReplExchange(reader.prompt, text)
            result.turns.append(exchange)
            wrapped = bool(protocol and protocol.wrapped and reader.prompt in protocol.prompts[:2])
            line = (encode_cell(text) if as_cell else wrap_bash_line(text) if wrapped else text).encode()
            reader.reset(remaining, CELL_ACK if as_cell or wrapped else "\n" if protocol else "")
            try:
                await self.programs.send(
                    caller, found, (_split_long_line(line) if protocol else line) + b"\n"
                )
                await reader.read(may_continue=number < len(inputs))
            finally:
                exchange.output, result.status = reader.output, reader.status
                result.truncated |= reader.truncated
            remaining -= len(exchange.output)
            if reader.ended:
                return

    async def _wait_ready(self, caller: Caller, found: ProgramState) -> ProgramState:
        if not (protocol := found.program.dialogue):
            return found
        async with self._open_reader(caller, found) as reader:
            with suppress(TimeoutError):
                await asyncio.wait_for(reader.read(), _START_TIMEOUT)
                if protocol.setup and not reader.ended:
                    setup = self._send_and_read(
                        caller, found, reader, protocol.setup, ReplResult(found.status)
                    )
                    await asyncio.wait_for(setup, _START_TIMEOUT)
                if not reader.ended:
                    return found
        what = "ended" if reader.ended else f"showed no prompt in {_START_TIMEOUT} s"
        output_text = reader.output[-500:].decode(errors="replace").strip()
        raise Invalid(
            f"the interpreter {protocol.language} {what}. Its output: {output_text!r}", code="repl_failed"
        )

    @asynccontextmanager
    async def _open_reader(self, caller: Caller, found: ProgramState) -> AsyncIterator[PromptReader]:
        offset = max(found.status.output_bytes - TAIL_BYTES, 0)
        async with self._commands.follow(caller, found.sandbox.id, found.status.id, offset) as output:
            with self.programs.idle_limits.hold(found.sandbox, found.status.id):
                yield PromptReader(output, offset, found.program.dialogue)


def _split_long_line(line: bytes) -> bytes:
    return b"\x04".join(
        line[start : start + _LINE_CHUNK_SIZE] for start in range(0, len(line), _LINE_CHUNK_SIZE)
    )


def _check(interpreter: ReplSpec) -> None:
    protocol = interpreter.dialogue
    validation.check_text("language", protocol.language, 64)
    validation.check_range("the number of candidates", len(interpreter.candidates), 1, 16)
    validation.check_range("the quiet time, in seconds,", protocol.quiet_seconds, 0.001, _START_TIMEOUT - 1)
    for prompt in protocol.prompts:
        validation.check_range("the prompt's length", len(prompt), 1, 128)

"""Standing in for a command in a sandbox: its input, output, signals and exit code are this process's."""

import itertools
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, show, stdio, terminal
from sandlot.cli.failures import CannotStart
from sandlot.sdk.errors import Conflict, InvalidRequest, NotFound, NotRunning, SandlotError

if TYPE_CHECKING:
    from sandlot import Command, Output, Sandbox, Sync
    from sandlot.sdk.commands import StartOptions

TIMED_OUT = 124
NOT_FOUND = 127
_CANNOT_START = {"not_executable": 126, "program_not_found": NOT_FOUND}
_PAUSED = 0.25  # seconds between offers of input to a sandbox that does not run
_GRACE = 2  # seconds between passing a signal on and killing the command
_DETACH_KEYS = b"\x10\x11"  # Ctrl-P, Ctrl-Q


def run(box: "Sandbox", program: str | list[str] | None, options: "StartOptions") -> int:
    """With no `program`, which needs a terminal, a login shell."""
    try:
        with interrupts.handled(), box.stream(program, **options) as output:
            steering = _Steering(output.command)
            source = (
                terminal.keystrokes() if options.get("terminal") else itertools.chain(stdio.batches(), [b""])
            )
            steering.relay(output, source if options.get("open_stdin") else None, options.get("terminal"))
    except InvalidRequest as error:
        if error.code not in _CANNOT_START:
            raise
        spaced = isinstance(program, list) and " " in program[0]
        message = error.message + " For a shell line, use -c." * spaced
        raise CannotStart(message, _CANNOT_START[error.code]) from None
    return steering.exit_code(output)


def attach(command: "Command[Sync]", *, cursor: int = 0, stdin: bool = False) -> int:
    """As `run`, for one that runs already. On a terminal, Ctrl-P and Ctrl-Q leave it running."""
    size = terminal.size() if command.info.terminal else None
    steering = _Steering(command)
    source = itertools.chain(stdio.batches(), [b""]) if size is None else _until_detached(stdio.batches())
    with interrupts.handled(), command.output(cursor) as output:
        if size:
            with suppress(Conflict):  # it has ended
                command.resize(*size)
        steering.relay(output, source if stdin else None, size)
    return steering.exit_code(output)


def _until_detached(source: Iterable[bytes]) -> Iterator[bytes]:
    held = b""
    for data in source:
        typed, found, _ = (held + data).partition(_DETACH_KEYS)
        held = typed[-1:] if not found and typed.endswith(_DETACH_KEYS[:1]) else b""
        if typed := typed.removesuffix(held):
            yield typed
        if found:
            return interrupts.leave_quietly()
    return None


def pass_on(output: "Output[Sync]") -> int:
    _copy(output)
    return _exit_code(output)


def _copy(output: "Output[Sync]") -> None:
    for chunk in output:
        stdio.write(sys.stdout if chunk.stream == "stdout" else sys.stderr, chunk.data)


def _exit_code(output: "Output[Sync]") -> int:
    info = output.command.info
    if output.skipped_bytes:
        show.say(f"{show.size(output.skipped_bytes)} of the output were too old to be kept")
    if info.exit_code is None:
        raise NotRunning("the sandbox stopped while the command ran, so it has no exit code.")
    if info.oom_killed:
        show.say("the command ran out of memory. Give the sandbox more with --memory.")
    if info.timed_out:
        show.say("the command timed out")
    return TIMED_OUT if info.timed_out else info.exit_code


class _Steering:
    def __init__(self, command: "Command[Sync]") -> None:
        self._command = command
        self._fault: Exception | None = None
        self._signal: int | None = None

    def relay(
        self, output: "Output[Sync]", source: Iterable[bytes] | None, size: tuple[int, int] | None
    ) -> None:
        """Until the output ends. An empty piece from `source` closes the command's input."""
        with terminal.raw_mode() if size and source else nullcontext(), interrupts.handled(self._interrupt):
            if source:
                threading.Thread(target=self._feed, args=[source], daemon=True).start()
            if size:
                threading.Thread(target=terminal.follow_size, args=[self._resize, size], daemon=True).start()
            _copy(output)

    def exit_code(self, output: "Output[Sync]") -> int:
        code = _exit_code(output)
        if output.command.info.phase == "killed" and self._fault:
            raise self._fault
        if output.command.info.phase == "killed" and self._signal:
            return 128 + self._signal
        return code

    def _resize(self, cols: int, rows: int) -> None:
        with suppress(NotRunning):  # paused
            self._command.resize(cols, rows)

    def _feed(self, source: Iterable[bytes]) -> None:
        """A request for each batch, since a proxy may hold back a request's body until it has ended."""
        try:
            for batch in source:
                self._send(batch)
        except (Conflict, NotFound):
            pass  # it has ended, or closed its input
        except (SandlotError, OSError) as error:
            self._fault = error  # the command must not take a part of its input for the whole
            with suppress(SandlotError):
                self._command.kill()

    def _send(self, batch: bytes) -> None:
        while True:
            try:
                return self._command.send(batch, close=not batch)
            except NotRunning:  # paused: if it has stopped, the output says so and this process ends
                time.sleep(_PAUSED)

    def _interrupt(self, number: int) -> None:
        def end() -> None:
            with suppress(SandlotError):
                self._command.signal(signal.Signals(number).name)
                time.sleep(_GRACE)
                self._command.kill()
            time.sleep(_GRACE)
            interrupts.repeat(number)  # still here: the output is stuck, or the sandbox is paused

        self._signal = number
        threading.Thread(target=end, daemon=True).start()

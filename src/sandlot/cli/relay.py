"""Standing in for a command in a sandbox: its input, output, signals and exit code are this process's."""

import signal
import sys
import threading
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, show, stdio
from sandlot.sdk.errors import Conflict, InvalidRequest, NotFound, NotRunning, SandlotError

if TYPE_CHECKING:
    from sandlot import Command, Output, Sandbox, Sync
    from sandlot.sdk.commands import Program, StartOptions

TIMED_OUT = 124
_CANNOT_START = {"not_executable": 126, "program_not_found": 127}
_PAUSED = 0.25  # seconds between offers of input to a sandbox that does not run
_GRACE = 2  # seconds between passing a signal on and killing the command


def run(box: "Sandbox", program: "Program", options: "StartOptions") -> int:
    try:
        with interrupts.handled(), box.stream(program, **options) as output:
            steering = _Steering(output.command)
            if options.get("open_stdin"):
                threading.Thread(target=steering.feed, daemon=True).start()
            with interrupts.handled(steering.interrupt):
                code = pass_on(output)
    except InvalidRequest as error:
        if error.code not in _CANNOT_START:
            raise
        spaced = not isinstance(program, str) and " " in program[0]
        show.say(error.message + " For a shell line, use -c." * spaced)
        return _CANNOT_START[error.code]
    if output.command.info.phase == "killed" and steering.fault:
        raise steering.fault
    if output.command.info.phase == "killed" and steering.signal:
        return 128 + steering.signal
    return code


def pass_on(output: "Output[Sync]") -> int:
    for chunk in output:
        stdio.write(sys.stdout if chunk.stream == "stdout" else sys.stderr, chunk.data)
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
        self.fault: Exception | None = None
        self.signal: int | None = None

    def feed(self) -> None:
        """A request for each batch, since a proxy may hold back a request's body until it has ended."""
        try:
            for batch in stdio.batches():
                self._send(batch)
            self._send(b"")
        except (Conflict, NotFound):
            pass  # it has ended, or closed its input
        except (SandlotError, OSError) as error:
            self.fault = error  # the command must not take a part of its input for the whole
            with suppress(SandlotError):
                self._command.kill()

    def _send(self, batch: bytes) -> None:
        while True:
            try:
                return self._command.send(batch, close=not batch)
            except NotRunning:  # paused: if it has stopped, the output says so and this process ends
                time.sleep(_PAUSED)

    def interrupt(self, number: int) -> None:
        def end() -> None:
            with suppress(SandlotError):
                self._command.signal(signal.Signals(number).name)
                time.sleep(_GRACE)
                self._command.kill()
            time.sleep(_GRACE)
            interrupts.repeat(number)  # still here: the output is stuck, or the sandbox is paused

        self.signal = number
        threading.Thread(target=end, daemon=True).start()

"""Connects this process's input, output, signals and exit code to a command in a sandbox."""

import itertools
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, printing, stdio, terminal
from sandlot.cli.errors import ProgramStartError
from sandlot.sdk.errors import Conflict, InvalidRequest, NotFound, NotRunning, SandlotError

if TYPE_CHECKING:
    from sandlot import Command, Output, Sandbox, Sync
    from sandlot.sdk.commands import StartOptions

TIMEOUT_EXIT = 124
NOT_FOUND_EXIT = 127
_START_ERROR_EXITS = {"not_executable": 126, "program_not_found": NOT_FOUND_EXIT}
_PAUSED_RETRY_INTERVAL = 0.25  # seconds between attempts to send input to a paused sandbox
_KILL_GRACE = 2  # seconds between passing a signal on and killing the command
_DETACH_KEYS = b"\x10\x11"  # Ctrl-P, Ctrl-Q


def run(box: "Sandbox", program: str | list[str] | None, options: "StartOptions") -> int:
    """Run a program and return its exit code. With no program, run a login shell, which needs a terminal."""
    try:
        with interrupts.handle_signals(), box.stream(program, **options) as output:
            proxy = _CommandProxy(output.command)
            source = (
                terminal.keystrokes()
                if options.get("terminal")
                else itertools.chain(stdio.read_batches(), [b""])
            )
            proxy.relay(output, source if options.get("open_stdin") else None, options.get("terminal"))
    except InvalidRequest as error:
        if error.code not in _START_ERROR_EXITS:
            raise
        has_space = isinstance(program, list) and " " in program[0]
        message = error.message + " For a shell line, use -c." * has_space
        raise ProgramStartError(message, _START_ERROR_EXITS[error.code]) from None
    return proxy.exit_code(output)


def attach(command: "Command[Sync]", *, cursor: int = 0, stdin: bool = False) -> int:
    """Like `run`, for a running command. On a terminal, Ctrl-P Ctrl-Q detaches."""
    size = terminal.size() if command.info.terminal else None
    proxy = _CommandProxy(command)
    source = (
        itertools.chain(stdio.read_batches(), [b""])
        if size is None
        else _until_detached(stdio.read_batches())
    )
    with interrupts.handle_signals(), command.output(cursor) as output:
        if size:
            with suppress(Conflict):  # it has ended
                command.resize(*size)
        proxy.relay(output, source if stdin else None, size)
    return proxy.exit_code(output)


def _until_detached(source: Iterable[bytes]) -> Iterator[bytes]:
    pending = b""
    for data in source:
        typed, found, _ = (pending + data).partition(_DETACH_KEYS)
        pending = typed[-1:] if not found and typed.endswith(_DETACH_KEYS[:1]) else b""
        if typed := typed.removesuffix(pending):
            yield typed
        if found:
            return interrupts.request_clean_exit()
    return None


def stream_output(output: "Output[Sync]") -> int:
    _copy_output(output)
    return _exit_code(output)


def _copy_output(output: "Output[Sync]") -> None:
    for chunk in output:
        stdio.write(sys.stdout if chunk.stream == "stdout" else sys.stderr, chunk.data)


def _exit_code(output: "Output[Sync]") -> int:
    info = output.command.info
    if output.skipped_bytes:
        printing.notice(f"{printing.format_size(output.skipped_bytes)} of the output are no longer kept")
    if info.exit_code is None:
        raise NotRunning("the sandbox stopped while the command ran, so it has no exit code.")
    if info.oom_killed:
        printing.notice("the command ran out of memory. Give the sandbox more with --memory.")
    if info.timed_out:
        printing.notice("the command timed out")
    return TIMEOUT_EXIT if info.timed_out else info.exit_code


class _CommandProxy:
    def __init__(self, command: "Command[Sync]") -> None:
        self._command = command
        self._input_error: Exception | None = None
        self._signal: int | None = None

    def relay(
        self, output: "Output[Sync]", source: Iterable[bytes] | None, size: tuple[int, int] | None
    ) -> None:
        """Relay until the output ends. An empty chunk from `source` closes the command's input."""
        with (
            terminal.raw_mode() if size and source else nullcontext(),
            interrupts.handle_signals(self._forward_signal),
        ):
            if source:
                threading.Thread(target=self._forward_stdin, args=[source], daemon=True).start()
            if size:
                threading.Thread(target=terminal.watch_resize, args=[self._resize, size], daemon=True).start()
            _copy_output(output)

    def exit_code(self, output: "Output[Sync]") -> int:
        code = _exit_code(output)
        if output.command.info.phase == "killed" and self._input_error:
            raise self._input_error
        if output.command.info.phase == "killed" and self._signal:
            return 128 + self._signal
        return code

    def _resize(self, cols: int, rows: int) -> None:
        with suppress(NotRunning):  # paused
            self._command.resize(cols, rows)

    def _forward_stdin(self, source: Iterable[bytes]) -> None:
        """Send one request per batch, because a proxy may buffer a request's body until it ends."""
        try:
            for batch in source:
                self._send(batch)
        except (Conflict, NotFound):
            pass  # it has ended, or closed its input
        except (SandlotError, OSError) as error:
            self._input_error = error  # kill it, or it would treat partial input as complete
            with suppress(SandlotError):
                self._command.kill()

    def _send(self, batch: bytes) -> None:
        while True:
            try:
                return self._command.send(batch, close=not batch)
            except NotRunning:  # paused; if it stopped, the output ends and so does this process
                time.sleep(_PAUSED_RETRY_INTERVAL)

    def _forward_signal(self, number: int) -> None:
        def end() -> None:
            with suppress(SandlotError):
                self._command.signal(signal.Signals(number).name)
                time.sleep(_KILL_GRACE)
                self._command.kill()
            time.sleep(_KILL_GRACE)
            interrupts.signal_main_thread(number)  # still here: the output is stuck, or the sandbox is paused

        self._signal = number
        threading.Thread(target=end, daemon=True).start()

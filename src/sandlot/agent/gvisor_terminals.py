"""Ctrl-C and other signal keys under gVisor, whose terminals send no signals in older releases.

Only a member of a terminal's session can query the foreground job. So each terminal gets a helper process in
its session, which sends the signals for the agent.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
import sys

from sandlot.agent import spawn

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

_SIGNAL_FD = 3  # the helper reads signal numbers from this

interpreter: list[str] = []  # the argv that starts the kit's interpreter


class Process(spawn.Process):
    _signal_pipe: int | None = None

    def launch(self, argv: list[str], env: dict[str, str], actions: list[Any]) -> int:
        if len(self.outputs) > 1 or not (program := spawn.which(argv[0], env["PATH"])):
            return super().launch(argv, env, actions)
        signal_reader, self._signal_pipe = os.pipe()
        os.set_blocking(self._signal_pipe, False)
        self._child_ends.append(signal_reader)
        first = [
            *interpreter,
            "-c",
            f"from {__name__} import run_session_leader; run_session_leader()",
            program,
        ]
        return super().launch(
            [*first, *argv], env, [*actions, (os.POSIX_SPAWN_DUP2, signal_reader, _SIGNAL_FD)]
        )

    def filter_input(self, data: bytes) -> bytes:
        if self._signal_pipe is None or self.input is None:
            return data
        import termios

        modes = termios.tcgetattr(self.input)
        if modes[3] & termios.ISIG:
            signals = (
                (termios.VINTR, _signal.SIGINT),
                (termios.VQUIT, _signal.SIGQUIT),
                (termios.VSUSP, _signal.SIGTSTP),
            )
            for index, number in signals:
                if (key := modes[6][index]) != b"\0" and key in data:
                    data = data.replace(key, b"")
                    self._signal_foreground(number)
        return data

    def on_resize(self) -> None:
        self._signal_foreground(_signal.SIGWINCH)

    def close_input(self) -> None:
        super().close_input()
        if self._signal_pipe is not None:
            os.close(self._signal_pipe)
            self._signal_pipe = None

    def _signal_foreground(self, number: int) -> None:
        try:
            if self._signal_pipe is not None:
                os.write(self._signal_pipe, bytes([number]))
        except OSError:  # the workload has killed the helper
            pass


def run_session_leader() -> NoReturn:
    """Run as the session leader: fork the signal helper, then exec the program."""
    if middle := os.fork():
        os.waitpid(middle, 0)
        os.close(_SIGNAL_FD)
        for number in _signal.SIGPIPE, _signal.SIGXFSZ:
            _signal.signal(number, _signal.SIG_DFL)
        os.execv(sys.argv[1], sys.argv[2:])
    os.setpgid(0, 0)
    if not os.fork():  # fork twice, so that the helper is not the program's child
        while numbers := os.read(_SIGNAL_FD, 64):
            for number in numbers:
                try:
                    os.killpg(os.tcgetpgrp(0), number)
                except OSError:
                    pass
    os._exit(0)

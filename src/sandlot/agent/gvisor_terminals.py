"""Ctrl-C and its kin under gVisor, whose terminals send no signals in older releases.

Only a member of a terminal's session may ask which job is in the foreground. So each gets a keeper, which is
told of these keys and sends their signals.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
import sys

from sandlot.agent import spawn

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

_SIGNAL_FD = 3  # the keeper's descriptor

interpreter: list[str] = []  # the arguments that start the kit's


class Process(spawn.Process):
    _signal_pipe: int | None = None

    def launch(self, argv: list[str], env: dict[str, str], actions: list[Any]) -> int:
        if len(self.outputs) > 1 or not (program := spawn.which(argv[0], env["PATH"])):
            return super().launch(argv, env, actions)
        orders, self._signal_pipe = os.pipe()
        os.set_blocking(self._signal_pipe, False)
        self._child_ends.append(orders)
        first = [*interpreter, "-c", f"from {__name__} import lead; lead()", program]
        return super().launch([*first, *argv], env, [*actions, (os.POSIX_SPAWN_DUP2, orders, _SIGNAL_FD)])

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
        except OSError:  # the workload has killed it
            pass


def lead() -> NoReturn:
    """As the session's first process: leave a keeper behind, and become the program."""
    if middle := os.fork():
        os.waitpid(middle, 0)
        os.close(_SIGNAL_FD)
        for number in _signal.SIGPIPE, _signal.SIGXFSZ:
            _signal.signal(number, _signal.SIG_DFL)
        os.execv(sys.argv[1], sys.argv[2:])
    os.setpgid(0, 0)
    if not os.fork():  # so that it is no child of the program
        while numbers := os.read(_SIGNAL_FD, 64):
            for number in numbers:
                try:
                    os.killpg(os.tcgetpgrp(0), number)
                except OSError:
                    pass
    os._exit(0)

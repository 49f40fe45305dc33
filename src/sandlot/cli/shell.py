"""A terminal in a sandbox."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import interrupts, session, stdio, values
from sandlot.cli.commands import Argv, Wrapper
from sandlot.sdk.errors import SandlotError

if TYPE_CHECKING:
    from sandlot import Sync, Terminal

app = typer.Typer()

_END_OF_INPUT = b"\x04"
_GLANCE = 0.2  # seconds between looks at the window's size; Windows has no signal for a change


@app.command(cls=Wrapper)
def shell(
    sandbox: values.Box,
    argv: Argv = None,
    user: values.User = None,
    cwd: values.Cwd = None,
    name: Annotated[
        str | None, typer.Option("--session", help="The same name again attaches to the same terminal.")
    ] = None,
) -> None:
    """Open a terminal in a sandbox, by default with a shell."""
    size = _window()
    with (
        session.sandbox(sandbox) as box,
        interrupts.handled(),
        box.terminal(argv or (), session=name, size=size, user=user, cwd=cwd) as terminal,
        _raw(),
    ):
        threading.Thread(target=_type, args=[terminal], daemon=True).start()
        threading.Thread(target=_fit, args=[terminal, size], daemon=True).start()
        for data in terminal:
            stdio.write(sys.stdout, data)
    raise typer.Exit(terminal.exit_code or 0)


def _window() -> tuple[int, int]:
    """The terminal is asked first: COLUMNS and LINES, where they are exported, do not follow a resize."""
    with suppress(OSError, ValueError):
        if all(size := os.get_terminal_size(sys.stdout.fileno())):
            return size
    return shutil.get_terminal_size()


@contextmanager
def _raw() -> Iterator[None]:
    """Each key goes to the sandbox as it is pressed, Ctrl-C too."""
    if sys.platform == "win32" or not (sys.stdin and sys.stdin.isatty()):
        yield
        return
    import termios
    import tty

    before = termios.tcgetattr(sys.stdin)
    tty.setraw(sys.stdin, termios.TCSADRAIN)
    try:
        yield
    finally:
        with suppress(termios.error):  # the window has been closed
            termios.tcsetattr(sys.stdin, termios.TCSADRAIN, before)


def _type(terminal: "Terminal[Sync]") -> None:
    with suppress(SandlotError, OSError):
        for keys in stdio.reads():
            terminal.send(keys)
        while True:  # a terminal has no end of file, and a program that changes its mode loses a Ctrl-D
            terminal.send(_END_OF_INPUT)
            time.sleep(_GLANCE)


def _fit(terminal: "Terminal[Sync]", size: tuple[int, int]) -> None:
    with suppress(SandlotError):
        while True:
            time.sleep(_GLANCE)
            if size != (size := _window()):
                terminal.resize(*size)

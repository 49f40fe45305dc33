"""A terminal in a sandbox."""

import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import interrupts, session, stdio, terminal, values
from sandlot.cli.commands import Argv, Wrapper
from sandlot.sdk.errors import SandlotError

if TYPE_CHECKING:
    from sandlot import Sync, Terminal

app = typer.Typer()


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
    size = terminal.size()
    with (
        session.sandbox(sandbox) as box,
        interrupts.handled(),
        box.terminal(argv or (), session=name, size=size, user=user, cwd=cwd) as remote,
        terminal.raw_mode(),
    ):
        threading.Thread(target=_type, args=[remote], daemon=True).start()
        threading.Thread(target=terminal.follow_size, args=[remote.resize, size], daemon=True).start()
        for data in remote:
            stdio.write(sys.stdout, data)
    raise typer.Exit(remote.exit_code or 0)


def _type(remote: "Terminal[Sync]") -> None:
    with suppress(SandlotError, OSError):
        for keys in terminal.keystrokes():
            remote.send(keys)

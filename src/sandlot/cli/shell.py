"""The `shell` command."""

import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import interrupts, session, stdio, terminal, values
from sandlot.cli.commands import Argv, PassthroughCommand
from sandlot.sdk.errors import SandlotError

if TYPE_CHECKING:
    from sandlot import Sync, Terminal

app = typer.Typer()


@app.command(cls=PassthroughCommand)
def shell(
    sandbox: values.SandboxRef,
    argv: Argv = None,
    user: values.User = None,
    cwd: values.Cwd = None,
    name: Annotated[
        str | None, typer.Option("--session", help="A session name. Use the same name to reattach.")
    ] = None,
) -> None:
    """Open a terminal in a sandbox, by default with a login shell. On Windows, input is sent by line."""
    size = terminal.size()
    with (
        session.sandbox(sandbox) as box,
        interrupts.handle_signals(),
        box.terminal(argv or (), session=name, size=size, user=user, cwd=cwd) as remote,
        terminal.raw_mode(),
    ):
        threading.Thread(target=_forward_keystrokes, args=[remote], daemon=True).start()
        threading.Thread(target=terminal.watch_resize, args=[remote.resize, size], daemon=True).start()
        for data in remote:
            stdio.write(sys.stdout, data)
    raise typer.Exit(remote.exit_code or 0)


def _forward_keystrokes(remote: "Terminal[Sync]") -> None:
    with suppress(SandlotError, OSError):
        for keys in terminal.keystrokes():
            remote.send(keys)

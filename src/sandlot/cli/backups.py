"""Commands that back up, restore and access a data directory."""

import os
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from sandlot.cli import interrupts, printing, progress, server, stdio
from sandlot.cli.errors import CliError

app = typer.Typer()

_CHUNK_SIZE = 1 << 20


@app.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to create, or - for stdout.")],
    data_dir: server.DataDirOption = None,
    config: server.ConfigOption = None,
    stop_sandboxes: Annotated[
        bool, typer.Option("--stop-sandboxes", help="First shut down the server and stop its sandboxes.")
    ] = False,
) -> None:
    """Back up the local server's data directory to one file.

    The server and all sandboxes must be stopped. The file contains the server's keys, so keep it secret.
    """
    server.require_linux()
    from sandlot.backends.local.rootless import user_namespace
    from sandlot.cli import backup_archive
    from sandlot.sdk.local import read_setting
    from sandlot.server.shutdown import shut_down
    from sandlot.settings.data_dir import DataDir

    data, piped = DataDir(server.resolve_data_dir(data_dir, config)), str(file) == "-"
    server.require_ownership(data.path)
    if not data.database.exists():
        raise CliError(f"{data.path} is not a server's data directory. Name one with --data-dir.")
    if piped and sys.stdout.isatty():
        raise CliError("cannot write a backup to a terminal. Name a file, or pipe it to a program.")
    backup_archive.preflight(data)
    with interrupts.handle_signals(), ExitStack() as stack:
        # Open the file first, so that nothing is stopped for a backup that cannot be written.
        sink = sys.stdout if piped else stack.enter_context(backup_archive.create_atomically(file, data))
        if stop_sandboxes:
            shut_down(data.path, True)
        user_namespace.enter(data.path)
        bar = stack.enter_context(progress.bar("backing up"))
        size = 0
        for chunk in stack.enter_context(closing(backup_archive.pack(data))):
            stdio.write(sink, chunk)
            bar.set_bytes(size := size + len(chunk))
    printing.notice(
        f"backed up {data.path}: {printing.format_size(size)}"
        + ". The server has shut down." * stop_sandboxes
    )
    if not data.secret_key.exists() or read_setting("secret_key"):
        printing.notice(
            "the setting secret_key is not in the backup. Keep it too, or stored credentials are lost."
        )


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="The backup file, or - for stdin.")],
    data_dir: server.DataDirOption = None,
    config: server.ConfigOption = None,
) -> None:
    """Restore a backup to a new data directory. Existing data is never overwritten."""
    server.require_linux()
    from sandlot.backends.local.rootless import user_namespace
    from sandlot.cli import backup_archive
    from sandlot.settings.data_dir import DataDir

    data, piped = DataDir(server.resolve_data_dir(data_dir, config)), str(file) == "-"
    if piped and (not sys.stdin or sys.stdin.isatty()):
        raise CliError("there is no backup on stdin. Name its file, or pipe it in.")
    user_namespace.enter()
    with interrupts.handle_signals(), ExitStack() as stack:
        source = sys.stdin.buffer if piped else stack.enter_context(file.open("rb"))
        bar = stack.enter_context(progress.bar("restoring", os.fstat(source.fileno()).st_size or None))
        backup_archive.unpack(bar.track(iter(lambda: source.read(_CHUNK_SIZE), b"")), data)
    printing.notice(f"restored to {data.path}. Start a server on it, and then its sandboxes.")
    printing.notice("a sandbox whose hard deadline has passed meanwhile is deleted at that start")


@app.command(context_settings={"allow_interspersed_args": False})
def unshare(
    argv: Annotated[
        list[str],
        typer.Argument(metavar="PROGRAM", help="The program and its arguments. Put -- before them."),
    ],
) -> None:
    """Run a command as the owner of the sandboxes' files.

    A non-root account needs this to copy or remove a data directory or a cache.
    """
    server.require_linux()
    import signal

    from sandlot.backends.local.rootless import user_namespace

    # An account may have several id ranges. Its data directory records which one it uses.
    data = server.resolve_data_dir(None, None)
    user_namespace.enter(data if os.geteuid() and os.access(data, os.W_OK) else None)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the program would inherit that
    try:
        os.execvp(argv[0], argv)
    except (OSError, ValueError):
        raise CliError(f"cannot run {argv[0]!r}. Name a program that is on the PATH.") from None

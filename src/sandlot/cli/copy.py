"""The `cp` command."""

import os
import posixpath
import re
import stat
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import interrupts, printing, progress, session, stdio, values
from sandlot.cli.errors import CliError
from sandlot.sdk.errors import InvalidRequest, NotFound

if TYPE_CHECKING:
    from sandlot import Sandbox

app = typer.Typer()

_REMOTE = re.compile(r"([A-Za-z0-9][A-Za-z0-9-]*):(.*)", re.DOTALL)
_CopyPath = Annotated[str, typer.Argument(help="A local path, SANDBOX:PATH, or - for stdin or stdout.")]


@app.command()
def cp(context: typer.Context, source: _CopyPath, destination: _CopyPath, user: values.User = None) -> None:
    """Copy a file or directory into or out of a sandbox.

    As with `cp -r`, the source goes inside a destination directory, and DIR/. means the contents of DIR. A
    download never writes outside the destination. It skips and reports pipes, devices and links that lead
    outside the copy.
    """
    upload_to, download_from = _parse_remote(destination), _parse_remote(source)
    remote = upload_to or download_from
    if not remote or (upload_to and download_from):
        context.fail("write one of the two as SANDBOX:PATH; a local name with a colon starts with ./")
    with session.sandbox(remote[0]) as box, interrupts.handle_signals():
        skipped = (
            _upload(box, source, remote[1], user)
            if upload_to
            else _download(box, remote[1], destination, user)
        )
    for name in skipped:
        printing.notice(
            f"left out {name}: it is not a file, directory or link"
            + " that stays in the copy" * (not upload_to)
        )


def _parse_remote(argument: str) -> tuple[str, str] | None:
    match = None if os.path.splitdrive(argument)[0] else _REMOTE.fullmatch(argument)
    return (match[1], match[2] or ".") if match else None


def _basename(path: str) -> str:
    """Return the name to use inside a destination directory, or "" if the path means its contents."""
    name = posixpath.basename(path.rstrip("/"))
    return "" if name in (".", "..", "~") else name


def _upload(box: "Sandbox", local: str, path: str, user: str | None) -> list[str]:
    if local == "-":
        box.files.write(path, stdio.read_chunks(), user=user)
        return []
    info = os.stat(local)
    if path.endswith("/") or _is_directory(box, path, user):
        path = posixpath.join(path, _basename(local.replace(os.sep, "/")))
    with progress.bar("copying", info.st_size if stat.S_ISREG(info.st_mode) else None) as bar:
        return box.files.upload(local, path, user=user, on_progress=bar.set_bytes)


def _is_directory(box: "Sandbox", path: str, user: str | None) -> bool:
    try:
        kind = box.files.stat(path, user=user).type
        if kind == "symlink":
            box.files.list(path, user=user)
    except (NotFound, InvalidRequest):
        return False
    return kind in ("directory", "symlink")


def _download(box: "Sandbox", path: str, local: str, user: str | None) -> list[str]:
    if local == "-":
        with box.files.stream(path, user=user) as content:
            for data in content:
                stdio.write(sys.stdout, data)
        return []
    if not local:
        raise CliError("the destination is empty. Write . for this directory.")
    target = Path(local)
    if local.endswith(("/", os.sep)) or target.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        target /= _basename(path)
    with progress.bar("copying") as bar:
        if bar.visible and (info := box.files.stat(path, user=user)).type == "file":
            bar.total = info.size
        return box.files.download(path, target, user=user, on_progress=bar.set_bytes)

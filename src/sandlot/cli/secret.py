"""Reads secrets. They are never arguments, which the process list and shell history would expose."""

import getpass
import os
import sys
from pathlib import Path

from sandlot.cli import stdio
from sandlot.cli.errors import CliError
from sandlot.settings.text import read_text


def read(what: str, file: Path | None, variable: str | None, *, exact: bool = False) -> str:
    """Read from the variable, the file, a prompt or stdin. Unless `exact`, strip a single line's newline."""
    if file and variable:
        raise CliError(f"give {what} in a file or in a variable, and not in both.")
    if variable:
        text = os.environ.get(variable, "")
    elif file and str(file) != "-":
        text = _decode(file.read_bytes(), what) if exact else read_text(file)
    elif sys.stdin and sys.stdin.isatty() and not file:
        text = getpass.getpass(f"Type {what} (it is not shown): ")
    else:
        text = _decode(b"".join(stdio.read_chunks()), what)
        text = text if exact else text.removeprefix("\ufeff")  # PowerShell's pipes add one
    if not exact and "\n" not in text.rstrip("\r\n"):
        text = text.rstrip("\r\n")
    if not text:
        # The variable is not named: a secret may have been given in its place by mistake.
        source = "that variable is not set, or" if variable else str(file or "standard input")
        raise CliError(f"{what} is missing: {source} is empty.")
    return text


def _decode(data: bytes, what: str) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise CliError(f"{what} is not UTF-8 text. Encode it first, as with base64.") from None

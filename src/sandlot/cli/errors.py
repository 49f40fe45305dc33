"""Reports errors as one line with a hint."""

import os
import sys
from collections.abc import Callable, Iterable

import typer

from sandlot.cli import docker_names, printing
from sandlot.model.errors import SetupError
from sandlot.sdk.errors import (
    BuildFailed,
    ConnectionFailed,
    CreateFailed,
    NotFound,
    SandlotError,
    ServerError,
)

CLI_ERROR_EXIT = 125  # for commands that otherwise exit with the sandboxed program's code

_HINTS = {
    "unauthorized": "The key is read from SANDLOT_API_KEY.",
    "route_not_found": "Check SANDLOT_URL, and that the server is as new as this command.",
    "sandbox_not_found": "`sandlot ls` lists them.",
    "quota_exceeded": "See `sandlot ls` and `sandlot rm`.",
    "volume_not_found": "`sandlot volumes create NAME` makes one.",
    "unknown_volume": "`sandlot volumes create NAME` makes one.",
    "host_path_not_allowed": "Or copy the files with `sandlot cp`. To allow a directory, the operator runs "
    "`sandlot shutdown`, and starts the server again with SANDLOT_HOST_DIRECTORIES=DIRECTORY.",
    "permission_denied": "(Here: --user root.)",
}


class CliError(typer.TyperException):
    """An error whose message says what to do next."""


class UsageError(CliError):
    exit_code = 2


class ProgramStartError(CliError):
    """The program in the sandbox is missing or not executable. The exit code is the one a shell uses."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def report(error: Exception) -> int:
    """Print the error on stderr, and return the exit code."""
    if isinstance(error, typer.TyperException):
        message, context = error.format_message(), getattr(error, "ctx", None)
        command = context.command_path.removeprefix("sandlot").strip() if context else ""
        if hint := docker_names.option_hint(command, getattr(error, "option_name", "")):
            printing.notice(hint)
        elif context and message == context.get_help():  # a group was given no command
            typer.echo(message, err=True)
        else:
            printing.notice(
                f"{message.rstrip('.')}. See `{context.command_path} --help`." if context else message
            )
        return error.exit_code
    if isinstance(error, CreateFailed | BuildFailed):  # these quote the last output
        printing.text(f"sandlot: {error.message.rstrip()}\n", sys.stderr)
    else:
        printing.notice(_format_error(error))
    return 1


def _format_error(error: Exception) -> str:
    if isinstance(error, ConnectionFailed) and os.environ.get("SANDLOT_URL", "").strip():
        return f"{error.message} The address is read from SANDLOT_URL."
    if isinstance(error, SandlotError):
        trace = f"(request {error.request_id})" if isinstance(error, ServerError) and error.request_id else ""
        return f"{error.message} {_HINTS.get(error.code, trace)}".strip()
    if isinstance(error, SetupError):
        return " ".join(line.strip() for line in error.message.splitlines())
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    return f"internal error: {error!r}. Set SANDLOT_TRACEBACK=1 to see where."


def for_each(names: Iterable[str], action: Callable[[str], object], *, missing_ok: bool = False) -> None:
    """Apply `action` to every name, continuing after errors. Exit with 1 if any failed."""
    code = 0
    for name in names:
        try:
            action(name)
        except SandlotError as error:
            if not (missing_ok and isinstance(error, NotFound) and error.code != "route_not_found"):
                printing.notice(f"{name}: {_format_error(error)}")
                code = 1
    raise typer.Exit(code)

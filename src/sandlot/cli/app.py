"""The commands, put together."""

import os
import sys
from typing import Annotated, NoReturn

import typer

from sandlot.cli import (
    commands,
    copy,
    events,
    failures,
    keys,
    lifetimes,
    monitoring,
    network,
    owners,
    ports,
    quotas,
    sandboxes,
    server,
    shell,
    webhooks,
)

_SUBJECTS = (
    commands,
    shell,
    copy,
    sandboxes,
    lifetimes,
    owners,
    network,
    ports,
    monitoring,
    events,
    webhooks,
    keys,
    quotas,
    server,
)
_PASS_EXIT_CODES = (["run"], ["exec"], ["shell"], ["commands", "attach"])

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,  # Rich's help takes twice as long to show
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for subject in _SUBJECTS:
    app.add_typer(subject.app)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("sandlot", version("sandlot"))
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Linux sandboxes for AI agents. Try: sandlot run -- python3 -c 'print(6*7)'

    Commands go to SANDLOT_URL, with the key SANDLOT_API_KEY. With no URL they go to the server on this
    machine, and start it if need be.
    """


def run() -> NoReturn:
    arguments = sys.argv[1:]
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        # Given the arguments, Typer does not expand * and $NAME in them on Windows.
        code = typer.main.get_command(app).main(arguments, "sandlot", standalone_mode=False)
    except Exception as error:
        if os.environ.get("SANDLOT_TRACEBACK"):
            raise
        code = failures.report(error)
        if any(arguments[: len(words)] == words for words in _PASS_EXIT_CODES):
            code = failures.OWN
    sys.exit(code)

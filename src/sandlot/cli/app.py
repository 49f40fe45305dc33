"""Builds the command line from its modules, and runs it."""

import os
import sys
from typing import Annotated, NoReturn

import typer

from sandlot.cli import (
    agents,
    backups,
    code,
    commands,
    completion,
    containers,
    copy,
    credentials,
    deadlines,
    docker_images,
    docker_names,
    errors,
    events,
    external_owners,
    images,
    keys,
    mcp,
    monitoring,
    network,
    ports,
    quotas,
    repls,
    run_command,
    sandboxes,
    server,
    setup,
    shell,
    snapshots,
    stdio,
    templates,
    top,
    ui,
    vendors,
    volumes,
    webhooks,
)

_COMMAND_MODULES = (
    run_command,
    commands,
    shell,
    code,
    repls,
    copy,
    sandboxes,
    containers,
    deadlines,
    external_owners,
    snapshots,
    images,
    docker_images,
    templates,
    volumes,
    credentials,
    agents,
    mcp,
    network,
    ports,
    monitoring,
    top,
    events,
    webhooks,
    keys,
    quotas,
    vendors,
    ui,
    server,
    setup,
    backups,
    completion,
)
_EXIT_CODE_PASSTHROUGH = (["run"], ["exec"], ["shell"], ["attach"], ["commands", "attach"])


def _print_version(requested: bool) -> None:
    if requested:
        from importlib.metadata import version

        print("sandlot", version("sandlot"))
        raise typer.Exit


def _root_callback(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Linux sandboxes for AI agents. Try: sandlot run -- python3 -c 'print(6*7)'

    Commands use the server at SANDLOT_URL with the key SANDLOT_API_KEY. Without a URL they use the server on
    this machine, and start it if needed.

    Durations look like 45s, 90m or 1h30m, and a bare number is seconds. With --json, a list is one JSON
    array, and anything else is one JSON object per line. Set SANDLOT_TRACEBACK=1 to debug an error.
    """


def build_app(only: str | None = None) -> typer.Typer:
    """Build the app. With `only`, other commands get just a name and help, since parsing options is slow."""
    app = typer.Typer(
        callback=_root_callback,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,  # Rich's help takes twice as long to show
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for module in _COMMAND_MODULES:
        for command in module.app.registered_commands:
            name = command.name or command.callback.__name__.replace("_", "-")
            if only in (None, name):
                app.registered_commands.append(command)
            else:
                app.command(name, help=command.help or command.callback.__doc__)(lambda: None)
    for module in _COMMAND_MODULES:
        for group in (it.typer_instance for it in module.app.registered_groups):
            listed = typer.Typer(name=group.info.name, help=group.info.help)
            app.add_typer(group if only in (None, group.info.name) else listed)
    return app


def run() -> NoReturn:
    arguments = sys.argv[1:]
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments[:1] == [completion.COMPLETE_COMMAND]:
        sys.exit(
            completion.print_completions(arguments[1:], lambda only: typer.main.get_command(build_app(only)))
        )
    arguments = docker_names.translate(arguments)
    app = build_app(next((word for word in arguments if not word.startswith("-")), ""))
    try:
        if hint := docker_names.command_hint(arguments):
            raise errors.UsageError(hint)
        # Passing the arguments explicitly stops Typer from expanding * and $NAME on Windows.
        status = typer.main.get_command(app).main(arguments, "sandlot", standalone_mode=False)
    except SystemExit as system_exit:
        # Typer has already silenced the broken pipe, but would exit with its generic failure code.
        status = (
            stdio.SIGPIPE_EXIT if isinstance(system_exit.__context__, BrokenPipeError) else system_exit.code
        )
    except Exception as error:
        if os.environ.get("SANDLOT_TRACEBACK"):
            raise
        status = errors.report(error)
        is_passthrough = any(arguments[: len(words)] == words for words in _EXIT_CODE_PASSTHROUGH)
        if is_passthrough and not isinstance(error, errors.ProgramStartError):
            status = errors.CLI_ERROR_EXIT
    sys.exit(status)

"""The `exec` command, and commands for background commands."""

from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from sandlot.cli import environment, printing, relay, session, terminal, values
from sandlot.cli.shared_options import with_options
from sandlot.cli.streams import StreamFlags, stream_options
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.commands import StartOptions

app = typer.Typer()
background = values.add_group(app, "commands", "List, follow and kill the commands in a sandbox.")

NO_PROGRAM = "give either a program after --, or a shell line with -c"
AFTER_SEPARATOR = "sandlot.after_separator"  # in a context's `meta`: whether the program came after --

Argv = Annotated[
    list[str] | None,
    typer.Argument(metavar="PROGRAM", help="The program and its arguments. Put -- before them."),
]
ShellLine = Annotated[
    str | None,
    typer.Option("--command", "-c", metavar="LINE", help="Run this shell command instead of PROGRAM."),
]
Timeout = Annotated[float | None, values.duration("Kill the command after this long, and exit with 124.")]
_Id = Annotated[str, typer.Argument(metavar="COMMAND", help="The command's id, from `commands ls`.")]


class PassthroughCommand(TyperCommand):
    """Passes everything after the program's name to the program, even if it looks like an option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.allow_interspersed_args = False
        found = self.make_parser(ctx).parse_args(list(args))[0]
        rest = list(found.get("argv") or ())
        ctx.meta[AFTER_SEPARATOR] = args[: len(args) - len(rest)][-1:] == ["--"]
        if found.get("sandbox") and rest:  # options may also come between the sandbox and the program
            before = args[: -len(rest) - 1]
            if before[-1:] != ["--"]:
                later = self.make_parser(ctx).parse_args(list(rest))[0]
                program = [later["sandbox"], *(later.get("argv") or ())] if later.get("sandbox") else []
                options = rest[: len(rest) - len(program)]
                args = [
                    *before,
                    *(options[:-1] if options[-1:] == ["--"] else options),
                    "--",
                    found["sandbox"],
                    *program,
                ]
        return super().parse_args(ctx, args)


@app.command("exec", cls=PassthroughCommand)
@with_options(stream_options)
def exec_command(
    streams: StreamFlags,
    context: typer.Context,
    sandbox: SandboxRef,
    argv: Argv = None,
    line: ShellLine = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    credential: values.Credentials = None,
    user: values.User = None,
    cwd: values.Cwd = None,
    timeout: Timeout = None,
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Run in the background, and print the command's id.")
    ] = False,
) -> None:
    """Run a command in a sandbox.

    Stdin, stdout and stderr pass through unchanged. Ctrl-C, SIGTERM and SIGHUP are forwarded, and the command
    is killed 2 seconds later or at the next signal.

    The exit code is the program's, or: 124 on --timeout, 125 if Sandlot failed or an option is wrong, 126 if
    the program cannot run, 127 if it does not exist, and 128 + n after signal n.
    """
    program = argv or line
    if (argv and line is not None) or (
        program is None and (detach or not streams.start_options(None)["terminal"])
    ):
        context.fail(NO_PROGRAM)
    options: StartOptions = {
        "env": environment.collect_env(env_file, env),
        "credentials": credential,
        "user": user,
        "cwd": cwd,
        "timeout": timeout,
    }
    with session.sandbox(sandbox) as box:
        if detach:
            options["open_stdin"] = streams.interactive
            options["terminal"] = terminal.size() if streams.tty else None
            return printing.line(box.commands.start(program or [], **options).id)
        raise typer.Exit(relay.run(box, program, options | streams.start_options(program)))


@background.command()
def ls(sandbox: SandboxRef, as_json: Json = False) -> None:
    """List running commands and finished background commands."""
    with session.sandbox(sandbox) as box:
        found = [command.info for command in box.commands.list()]
    printing.table(
        found,
        as_json,
        id="command_id",
        phase="phase",
        exit_code="exit_code",
        started="started_at",
        command=lambda info: info.command or " ".join(info.argv),
    )


@background.command()
def attach(sandbox: SandboxRef, id: _Id) -> None:
    """Show a command's output until it ends, and exit with its code. Ctrl-C leaves it running."""
    with session.sandbox(sandbox) as box, box.commands.get(id).output() as output:
        raise typer.Exit(relay.stream_output(output))


@background.command()
def kill(
    sandbox: SandboxRef,
    id: _Id,
    signal: Annotated[
        str | None,
        typer.Option("--signal", "-s", help="Send this signal, such as SIGTERM, instead of killing."),
    ] = None,
) -> None:
    """Kill a command and all processes it started."""
    with session.sandbox(sandbox) as box:
        command = box.commands.get(id)
        if signal:
            command.signal(int(signal) if signal.isdecimal() else signal)
        else:
            command.kill()

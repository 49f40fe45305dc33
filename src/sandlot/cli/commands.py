"""Running commands."""

from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from sandlot.cli import environment, relay, session, show, stdio, values
from sandlot.cli.creation import created
from sandlot.cli.orders import ordering
from sandlot.cli.values import Box, Json

if TYPE_CHECKING:
    from sandlot import CreateOptions
    from sandlot.sdk.commands import StartOptions

app = typer.Typer()
background = values.group(app, "commands", "List, follow and kill the commands in a sandbox.")

Argv = Annotated[
    list[str] | None, typer.Argument(metavar="PROGRAM", help="With its arguments, best after --.")
]
_Line = Annotated[
    str | None, typer.Option("--command", "-c", metavar="LINE", help="A shell line, in place of PROGRAM.")
]
_Timeout = Annotated[float | None, values.duration("Kill the command after this long, and exit with 124.")]
_NoStdin = Annotated[bool, typer.Option("--no-stdin", "-n", help="Leave standard input unread.")]
_Id = Annotated[str, typer.Argument(metavar="COMMAND", help="As `commands ls` shows it.")]


class Wrapper(TyperCommand):
    """What follows the program is the program's own, even if it looks like one of our options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.allow_interspersed_args = False
        found = self.make_parser(ctx).parse_args(list(args))[0]
        rest = list(found.get("argv") or ())
        if found.get("sandbox") and rest:  # options may also stand between the sandbox and the program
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


def _program(context: typer.Context, argv: list[str] | None, line: str | None) -> str | list[str]:
    if bool(argv) == (line is not None):
        context.fail("give either a program after --, or a shell line with -c")
    return argv or line or ""


@app.command(cls=Wrapper)
@ordering
def run(
    order: "CreateOptions",
    context: typer.Context,
    argv: Argv = None,
    line: _Line = None,
    timeout: _Timeout = None,
    no_stdin: _NoStdin = False,
    keep: Annotated[bool, typer.Option("--keep", help="Do not delete the sandbox afterwards.")] = False,
) -> None:
    """Run a command in a new sandbox, which is deleted afterwards."""
    program = _program(context, argv, line)
    with session.client() as client, created(client, order, keep=keep) as box:
        if keep:
            show.say(f"the sandbox is {box.name}")
        code = relay.run(box, program, {"timeout": timeout, "open_stdin": not no_stdin and stdio.has_input()})
    raise typer.Exit(code)


@app.command("exec", cls=Wrapper)
def exec_command(
    context: typer.Context,
    sandbox: Box,
    argv: Argv = None,
    line: _Line = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    credential: values.Credentials = None,
    user: values.User = None,
    cwd: values.Cwd = None,
    timeout: _Timeout = None,
    no_stdin: _NoStdin = False,
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Leave it running, and print its id.")
    ] = False,
) -> None:
    """Run a command in a sandbox."""
    program = _program(context, argv, line)
    options: StartOptions = {
        "env": environment.gather(env_file, env),
        "credentials": credential,
        "user": user,
        "cwd": cwd,
        "timeout": timeout,
    }
    with session.sandbox(sandbox) as box:
        if detach:
            return show.line(box.commands.start(program, **options).id)
        options["open_stdin"] = not no_stdin and stdio.has_input()
        raise typer.Exit(relay.run(box, program, options))


@background.command()
def ls(sandbox: Box, as_json: Json = False) -> None:
    """List the commands that run, and the detached ones that have ended."""
    with session.sandbox(sandbox) as box:
        found = [command.info for command in box.commands.list()]
    show.table(
        found,
        as_json,
        id="command_id",
        phase="phase",
        exit_code="exit_code",
        started="started_at",
        command=lambda info: info.command or " ".join(info.argv),
    )


@background.command()
def attach(sandbox: Box, id: _Id) -> None:
    """Show a command's output until it ends, and exit with its code. Ctrl-C leaves it running."""
    with session.sandbox(sandbox) as box, box.commands.get(id).output() as output:
        raise typer.Exit(relay.pass_on(output))


@background.command()
def kill(
    sandbox: Box,
    id: _Id,
    signal: Annotated[
        str | None, typer.Option("--signal", "-s", help="Only send this, such as SIGTERM.")
    ] = None,
) -> None:
    """Kill a command, and all that it started."""
    with session.sandbox(sandbox) as box:
        command = box.commands.get(id)
        if signal:
            command.signal(int(signal) if signal.isdecimal() else signal)
        else:
            command.kill()

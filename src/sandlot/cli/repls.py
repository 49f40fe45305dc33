"""Commands for REPLs."""

import sys
from typing import Annotated

import typer

from sandlot.cli import environment, printing, relay, session, stdio, values
from sandlot.cli.values import Json, SandboxRef

app = typer.Typer()
repls = values.add_group(app, "repls", "Run code in interpreters that keep their state.")

_Id = Annotated[str, typer.Argument(metavar="REPL", help="The REPL's id, from `repls ls`.")]


@repls.command()
def start(
    sandbox: SandboxRef,
    language: Annotated[str, typer.Argument(help="The language, such as python, bash or node.")] = "python",
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    user: values.User = None,
    cwd: values.Cwd = None,
    idle: Annotated[float | None, values.duration("Kill the interpreter after this long idle.")] = None,
    as_json: Json = False,
) -> None:
    """Start an interpreter, and print its id."""
    variables = environment.collect_env(env_file, env)
    with session.sandbox(sandbox) as box:
        repl = box.repls.start(language, env=variables, user=user, cwd=cwd, idle_timeout_seconds=idle)
    printing.result(repl.info, as_json, repl.id)


@repls.command("eval")
def evaluate(
    sandbox: SandboxRef,
    id: _Id,
    code: Annotated[str, typer.Argument(help="The source code, or - to read it from stdin.")],
    timeout: Annotated[
        float | None,
        values.duration(
            "Stop waiting after this long and exit with 124. The code keeps running. Default: 30s."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run code, and print its output. If that ends the interpreter, exit with its code."""
    with session.sandbox(sandbox) as box:
        answer = box.repls.get(id).eval(stdio.argument_or_stdin(code), timeout=timeout)
    if as_json:
        printing.json_line(answer)
    else:
        stdio.write(sys.stdout, answer.output.encode())
    if answer.truncated:
        printing.notice("the output was too long, and was truncated")
    if answer.timed_out:
        printing.notice("the code has not finished, and keeps running")
    raise typer.Exit(relay.TIMEOUT_EXIT if answer.timed_out else answer.exit_code or 0)


@repls.command()
def ls(sandbox: SandboxRef, as_json: Json = False) -> None:
    """List a sandbox's interpreters."""
    with session.sandbox(sandbox) as box:
        found = [repl.info for repl in box.repls.list()]
    printing.table(
        found,
        as_json,
        id="repl_id",
        language="language",
        phase=lambda info: info.command.phase,
        command=lambda info: info.command.command_id,
    )


@repls.command()
def restart(sandbox: SandboxRef, id: _Id) -> None:
    """Restart an interpreter, discarding its state."""
    with session.sandbox(sandbox) as box:
        box.repls.get(id).restart()


@repls.command()
def rm(sandbox: SandboxRef, id: _Id) -> None:
    """Kill an interpreter and all processes it started."""
    with session.sandbox(sandbox) as box:
        box.repls.get(id).delete()

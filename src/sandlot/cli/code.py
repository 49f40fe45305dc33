"""The `code` command, which runs code in the code interpreter."""

import itertools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import environment, interrupts, printing, relay, session, stdio, values
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.interpreter import CodeOptions, Display

app = typer.Typer()

_IMAGE_FORMATS = ("png", "jpeg", "pdf", "svg")


@app.command()
def code(
    context: typer.Context,
    sandbox: SandboxRef,
    source: Annotated[
        str, typer.Argument(metavar="CODE", help="The source code, or - to read it from stdin.")
    ],
    language: Annotated[
        str | None, typer.Option(help="python (the default), javascript, typescript or bash.")
    ] = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    timeout: Annotated[
        float | None, values.duration("Interrupt the code after this long, and exit with 124.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="DIR", file_okay=False, help="Save plots in this directory.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run code like a notebook cell. Variables persist, and the last value is shown.

    The sandbox must use the code-interpreter template. If the code raises an error, the exit code is 1.
    """
    if save and as_json:
        context.fail("--json holds the plots itself; leave out --save")
    options: CodeOptions = {
        "language": language,
        "env": environment.collect_env(env_file, env),
        "timeout_seconds": timeout,
    }
    if save:
        save.mkdir(parents=True, exist_ok=True)
    with session.sandbox(sandbox) as box, interrupts.handle_signals():
        from sandlot.sdk.interpreter import CodeEnd, CodeError, Display, Printed

        if as_json:
            printing.json_line(run := box.run_code(stdio.argument_or_stdin(source), **options))
            raise typer.Exit(relay.TIMEOUT_EXIT if run.timed_out else int(run.error is not None))
        status = 0
        with box.stream_code(stdio.argument_or_stdin(source), **options) as events:
            for event in events:
                match event:
                    case Printed():
                        stream = sys.stdout if event.stream == "stdout" else sys.stderr
                        stdio.write(stream, event.text.encode(errors="backslashreplace"))
                    case Display():
                        _print_result(event, save)
                    case CodeError():
                        trace = event.traceback.rstrip() or f"{event.name}: {event.value}"
                        printing.text(f"{trace}\n", sys.stderr)
                        status = 1
                    case CodeEnd():
                        if event.restarted:
                            printing.notice("the interpreter was restarted, and has lost its variables")
                        if event.timed_out:
                            printing.notice("the code timed out")
                            status = relay.TIMEOUT_EXIT
    raise typer.Exit(status)


def _print_result(value: "Display", directory: Path | None) -> None:
    import base64

    kind = next((kind for kind in _IMAGE_FORMATS if getattr(value, kind)), None)
    if kind and directory:
        encoded = getattr(value, kind)
        content = encoded.encode() if kind == "svg" else base64.b64decode(encoded)
        names = (directory / f"plot-{number}.{kind}" for number in itertools.count(1))
        with open(path := next(name for name in names if not name.exists()), "xb") as file:
            file.write(content)
        printing.notice(f"saved {path}")
    elif value.text is not None:
        printing.text(f"{value.text}\n", sys.stdout)
    if kind and not directory:
        printing.notice("that is a picture. To keep it, give --save DIR.")
    if value.omitted:
        printing.notice(
            f"too large to be sent: {', '.join(value.omitted)}. Write it to a file, and use `cp`."
        )

"""Moving a sandbox's clocks."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot import SandboxInfo

app = typer.Typer()


def _print_deadlines(info: "SandboxInfo", as_json: bool) -> None:
    deadlines = {
        "kept awake until": info.keepalive_until,
        "pauses at": info.soft_deadline,
        "is deleted at": info.deadline,
    }
    parts = [f"{what} {printing.format_value(when)}" for what, when in deadlines.items() if when]
    printing.result(info, as_json, info.name, parts or "has no deadline")


@app.command()
def refresh(
    sandbox: SandboxRef,
    duration: Annotated[
        float | None, values.duration("For the soft deadline, this once.", kind=typer.Argument)
    ] = None,
    as_json: Json = False,
) -> None:
    """Restart a sandbox's deadlines at their lengths."""
    with session.sandbox(sandbox) as box:
        _print_deadlines(box.refresh(duration), as_json)


@app.command()
def timeout(
    sandbox: SandboxRef,
    duration: Annotated[float, values.duration("Such as 90m.", kind=typer.Argument)],
    action: Annotated[
        Literal["pause", "delete"] | None,
        typer.Option(help="By default, pause if it is persistent or has a --ttl, and else delete."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Put a sandbox's deadline this far from now."""
    with session.sandbox(sandbox) as box:
        _print_deadlines(box.set_timeout(duration, action), as_json)


@app.command()
def keepalive(
    sandbox: SandboxRef,
    duration: Annotated[float | None, values.duration("By default 15m.", kind=typer.Argument)] = None,
    as_json: Json = False,
) -> None:
    """Hold off a sandbox's idle stop."""
    with session.sandbox(sandbox) as box:
        _print_deadlines(box.keepalive(duration), as_json)

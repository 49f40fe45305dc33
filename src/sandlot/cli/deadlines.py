"""Commands that change a sandbox's timers."""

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
        float | None,
        values.duration(
            "Pause after this long instead of after the TTL, this time only.", kind=typer.Argument
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Reset a sandbox's TTL and hard TTL."""
    with session.sandbox(sandbox) as box:
        _print_deadlines(box.refresh(duration), as_json)


@app.command()
def timeout(
    sandbox: SandboxRef,
    duration: Annotated[float, values.duration("The time from now, such as 90m.", kind=typer.Argument)],
    action: Annotated[
        Literal["pause", "delete"] | None,
        typer.Option(
            help="What happens then. Default: pause if the sandbox is persistent or has a TTL, otherwise "
            "delete."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Pause or delete a sandbox after a given time."""
    with session.sandbox(sandbox) as box:
        _print_deadlines(box.set_timeout(duration, action), as_json)


@app.command()
def keepalive(
    sandbox: SandboxRef,
    duration: Annotated[
        float | None, values.duration("For how long. Default: 15m.", kind=typer.Argument)
    ] = None,
    as_json: Json = False,
) -> None:
    """Suspend a sandbox's idle timeout."""
    with session.sandbox(sandbox) as box:
        _print_deadlines(box.keepalive(duration), as_json)

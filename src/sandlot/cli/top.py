"""What the running sandboxes use, kept up to date."""

import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sandlot.cli import interrupts, session, show, stdio, values
from sandlot.cli.values import Json
from sandlot.sdk.errors import NotFound

if TYPE_CHECKING:
    from sandlot import Client, SandboxInfo

app = typer.Typer()

Row = dict[str, Any]

_HEADS = ["NAME", "STATE", "CPU", "MEMORY", "DISK", "TASKS", "IN", "OUT"]
_ORDERS = {"cpu": "cores", "memory": "memory_bytes", "disk": "disk_bytes"}
_AT_ONCE = 16  # the server watches each for a moment, to learn its rates


@app.command()
def top(
    context: typer.Context,
    sandboxes: Annotated[
        list[str] | None, typer.Argument(metavar="[SANDBOX]", help="By default all.")
    ] = None,
    sort: Annotated[Literal["cpu", "memory", "disk", "name"], typer.Option(help="The order.")] = "cpu",
    interval: Annotated[float | None, values.duration("Between updates; by default 2s.")] = None,
    once: Annotated[
        bool, typer.Option("--once", "--no-stream", help="Print one table, as with no terminal.")
    ] = False,
    label: values.Labels = None,
    everyone: values.Everyone = False,
    as_json: Json = False,
) -> None:
    """Watch what running and paused sandboxes use, until q or Ctrl-C."""
    live = not (once or as_json) and sys.stdout.isatty()
    if interval is not None and not (live and interval > 0):
        context.fail("--interval must be above 0, and is for a terminal, with no --once or --json")
    with session.client() as client:
        ids = {session.find(client, name).id for name in sandboxes or ()}

        def survey() -> list[Row]:
            found = client.sandboxes.list(
                states=("running", "paused"), labels=values.pairs(label), everyone=everyone
            )
            rows = _measure(client, [info for info in found if not ids or info.id in ids])
            return sorted(rows, key=lambda row: (-row[_ORDERS[sort]] if sort in _ORDERS else 0, row["name"]))

        if live:
            _watch(survey, interval or 2)
        elif as_json:
            show.data(survey())
        else:
            show.rows([_cells(row) for row in survey()], _HEADS)


def _measure(client: "Client", found: "list[SandboxInfo]") -> list[Row]:
    from concurrent.futures import ThreadPoolExecutor

    from sandlot import Sandbox

    def measure(info: "SandboxInfo") -> Row | None:
        try:
            figures = Sandbox(client, info).metrics(start=datetime.now(UTC))  # with no history
        except NotFound:  # it was deleted meanwhile
            return None
        return {
            "id": info.id,
            "name": info.name,
            "state": figures.state,
            "cores": figures.current.cpu_percent * figures.limits.cpu / 100,
            **figures.current.model_dump(mode="json"),
            "limits": figures.limits.model_dump(),
        }

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return [row for row in pool.map(measure, found) if row]


def _cells(row: Row) -> list[object]:
    most = row["limits"]
    return [
        row["name"],
        row["state"],
        f"{row['cores']:.2f}/{most['cpu']:g}",
        *(f"{show.size(row[name])}/{show.size(most[name])}" for name in ("memory_bytes", "disk_bytes")),
        row["tasks"],
        *(f"{show.size(row[f'{way}_bytes_per_second'])}/s" for way in ("received", "sent")),
    ]


def _watch(survey: Callable[[], list[Row]], interval: float) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    rows = survey()  # before the screen is taken, so that an error stays in sight
    with (
        interrupts.handled(),
        _keys() as quits,
        Live(console=Console(), screen=True, auto_refresh=False) as live,
    ):
        while True:
            cores, memory = (sum(row[name] for row in rows) for name in ("cores", "memory_bytes"))
            total = f"sandboxes: {len(rows)}   cores: {cores:.2f}   memory: {show.size(memory)}   q quits"
            lines = [total, "", *show.aligned([_cells(row) for row in rows], _HEADS)]
            live.update(Text("\n".join(lines), no_wrap=True, overflow="crop"), refresh=True)
            if quits(interval):
                return
            rows = survey()


@contextmanager
def _keys() -> Iterator[Callable[[float], bool]]:
    """A wait of so many seconds, which a key cuts short. It tells whether that was q."""
    if sys.platform == "win32" or not (stdio.has_input() and sys.stdin.isatty()):
        yield _sleep
        return
    import termios
    import tty

    def quits(seconds: float) -> bool:
        if not select.select([0], [], [], min(seconds, 86400))[0]:
            return False
        typed = os.read(0, 1024)
        return not typed or b"q" in typed

    before = termios.tcgetattr(0)
    tty.setcbreak(0)
    try:
        yield quits
    finally:
        termios.tcsetattr(0, termios.TCSADRAIN, before)


def _sleep(seconds: float) -> bool:
    time.sleep(seconds)
    return False

"""The `top` command, a live view of resource usage."""

import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sandlot.cli import interrupts, printing, session, stdio, values
from sandlot.cli.values import Json
from sandlot.sdk.errors import NotFound

if TYPE_CHECKING:
    from sandlot import Client, SandboxInfo

app = typer.Typer()

Row = dict[str, Any]

_HEADERS = ["NAME", "STATE", "CPU", "MEMORY", "DISK", "TASKS", "IN", "OUT"]
_SORT_KEYS = {"cpu": "cores", "memory": "memory_bytes", "disk": "disk_bytes"}
_MAX_CONCURRENT = 16  # each request takes a moment, while the server measures rates


@app.command()
def top(
    context: typer.Context,
    sandboxes: Annotated[
        list[str] | None, typer.Argument(metavar="[SANDBOX]", help="The sandboxes to show. Default: all.")
    ] = None,
    sort: Annotated[
        Literal["cpu", "memory", "disk", "name"], typer.Option(help="The column to sort by.")
    ] = "cpu",
    interval: Annotated[float | None, values.duration("The time between updates. Default: 2s.")] = None,
    once: Annotated[
        bool,
        typer.Option(
            "--once", "--no-stream", help="Print once and exit. This is the default without a terminal."
        ),
    ] = False,
    label: values.LabelFilter = None,
    everyone: values.AllTenants = False,
    as_json: Json = False,
) -> None:
    """Show the live resource usage of running and paused sandboxes. Press q to quit."""
    live = not (once or as_json) and sys.stdout.isatty()
    if interval is not None and not (live and interval > 0):
        context.fail("--interval must be above 0, and is for a terminal, with no --once or --json")
    with session.client() as client:
        ids = {session.find(client, name).id for name in sandboxes or ()}

        def fetch_rows() -> list[Row]:
            found = client.sandboxes.list(
                states=("running", "paused"), labels=values.parse_pairs(label), everyone=everyone
            )
            rows = _fetch_metrics(client, [info for info in found if not ids or info.id in ids])
            return sorted(
                rows, key=lambda row: (-row[_SORT_KEYS[sort]] if sort in _SORT_KEYS else 0, row["name"])
            )

        if live:
            _watch(fetch_rows, interval or 2)
        elif as_json:
            printing.json_line(fetch_rows())
        else:
            printing.rows([_cells(row) for row in fetch_rows()], _HEADERS)


def _fetch_metrics(client: "Client", found: "list[SandboxInfo]") -> list[Row]:
    from concurrent.futures import ThreadPoolExecutor

    from sandlot import Sandbox

    def measure(info: "SandboxInfo") -> Row | None:
        try:
            usage = Sandbox(client, info).metrics(start=datetime.now(UTC))  # with no history
        except NotFound:  # it was deleted meanwhile
            return None
        return {
            "id": info.id,
            "name": info.name,
            "state": usage.state,
            "cores": usage.current.cpu_percent * usage.limits.cpu / 100,
            **usage.current.model_dump(mode="json"),
            "limits": usage.limits.model_dump(),
        }

    with ThreadPoolExecutor(_MAX_CONCURRENT) as pool:
        return [row for row in pool.map(measure, found) if row]


def _cells(row: Row) -> list[object]:
    limits = row["limits"]
    return [
        row["name"],
        row["state"],
        f"{row['cores']:.2f}/{limits['cpu']:g}",
        *(
            f"{printing.format_size(row[name])}/{printing.format_size(limits[name])}"
            for name in ("memory_bytes", "disk_bytes")
        ),
        row["tasks"],
        *(f"{printing.format_size(row[f'{way}_bytes_per_second'])}/s" for way in ("received", "sent")),
    ]


def _watch(fetch_rows: Callable[[], list[Row]], interval: float) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    rows = fetch_rows()  # before switching screens, so that an error stays visible
    with (
        interrupts.handle_signals(),
        _quit_key_waiter() as wait_for_quit,
        Live(console=Console(), screen=True, auto_refresh=False) as live,
    ):
        while True:
            cores, memory = (sum(row[name] for row in rows) for name in ("cores", "memory_bytes"))
            used = printing.format_size(memory)
            total = f"sandboxes: {len(rows)}   cores: {cores:.2f}   memory: {used}   q quits"
            lines = [total, "", *printing.format_rows([_cells(row) for row in rows], _HEADERS)]
            live.update(Text("\n".join(lines), no_wrap=True, overflow="crop"), refresh=True)
            if wait_for_quit(interval):
                return
            rows = fetch_rows()


@contextmanager
def _quit_key_waiter() -> Iterator[Callable[[float], bool]]:
    """Yield a function that waits for a key press or a timeout, and returns whether the key was q."""
    if sys.platform == "win32" or not (stdio.has_input() and sys.stdin.isatty()):
        yield _sleep
        return
    import termios
    import tty

    def wait_for_quit(seconds: float) -> bool:
        if not select.select([0], [], [], min(seconds, 86400))[0]:
            return False
        typed = os.read(0, 1024)
        return not typed or b"q" in typed

    before = termios.tcgetattr(0)
    tty.setcbreak(0)
    try:
        yield wait_for_quit
    finally:
        termios.tcsetattr(0, termios.TCSADRAIN, before)


def _sleep(seconds: float) -> bool:
    time.sleep(seconds)
    return False

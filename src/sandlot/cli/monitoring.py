"""Seeing: a sandbox's logs and figures, and a tenant's usage."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import session, show
from sandlot.cli.values import Box, Json

if TYPE_CHECKING:
    from sandlot.sdk.monitoring import LogLine

app = typer.Typer()

_MAX_TAIL = 10_000  # lines, as the server has it


@app.command()
def logs(
    sandbox: Box,
    count: Annotated[
        str | None, typer.Option("--tail", "-n", metavar="N|all", help="The last lines; by default 100.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until the sandbox stops.")] = False,
    as_json: Json = False,
) -> None:
    """Show the output of a sandbox's detached and running commands."""
    if count is not None and not re.fullmatch("all|[0-9]{1,9}", count):
        raise typer.BadParameter("write a number of lines, or all", param_hint="--tail")
    tail = _MAX_TAIL if count == "all" else int(count or 100)
    with session.sandbox(sandbox) as box:
        if follow:
            with box.logs.follow(tail) as lines:
                for line in lines:
                    _show_line(line, as_json)
        else:
            found = box.logs.tail(tail)
            if found.truncated and count in (None, "all") and not as_json:
                more = "`sandlot commands attach`" if count else "--tail all"
                show.say(f"these are the last {len(found.lines)} lines. For more, use {more}.")
            for line in found.lines:
                _show_line(line, as_json)


def _show_line(line: "LogLine", as_json: bool) -> None:
    if line.skipped_bytes and not as_json:
        show.say(f"{show.size(line.skipped_bytes)} of output were too old to be kept")
    show.result(line, as_json, line.text.expandtabs())


@app.command()
def metrics(sandbox: Box, as_json: Json = False) -> None:
    """Show a sandbox's CPU, memory, disk, tasks and traffic."""
    with session.sandbox(sandbox) as box:
        figures = box.metrics()
    if as_json:
        return show.data(figures)
    now, most = figures.current, figures.limits
    cells = [
        ("cpu", f"{now.cpu_percent:.1f} %", most.cpu),
        ("memory", show.size(now.memory_bytes), show.size(most.memory_bytes)),
        ("disk", show.size(now.disk_bytes), show.size(most.disk_bytes)),
        ("tasks", now.tasks, most.tasks),
        ("received", show.size(now.received_bytes), None),
        ("sent", show.size(now.sent_bytes), None),
    ]
    return show.rows(cells, ["RESOURCE", "USED", "LIMIT"])


@app.command()
def usage(
    principal: Annotated[str | None, typer.Option(help="Another tenant's. For the operator.")] = None,
    org: str | None = None,
    as_json: Json = False,
) -> None:
    """Show what you have, against your quota."""
    with session.client() as client:
        summary = client.usage(principal, org=org)
    if as_json:
        show.data(summary)
        return
    show.line("sandboxes:", {state: count for state, count in summary.sandboxes.items() if count} or "none")
    show.table(summary.checks, False, resource="resource", used="used", limit="limit", status="status")
    for step in summary.next_steps:
        show.line(step.message)

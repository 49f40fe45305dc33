"""Commands for logs, metrics and usage."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import printing, session
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.monitoring import LogLine

app = typer.Typer()

_MAX_TAIL = 10_000  # lines, the server's limit


@app.command()
def logs(
    sandbox: SandboxRef,
    count: Annotated[
        str | None,
        typer.Option(
            "--tail",
            "-n",
            metavar="N|all",
            help="How many lines to show. Default: 100. `all` shows up to 10,000.",
        ),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Stream new lines until the sandbox stops.")
    ] = False,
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
                    _print_line(line, as_json)
        else:
            found = box.logs.tail(tail)
            if found.truncated and count in (None, "all") and not as_json:
                more = "`sandlot commands attach`" if count else "--tail all"
                printing.notice(f"these are the last {len(found.lines)} lines. For more, use {more}.")
            for line in found.lines:
                _print_line(line, as_json)


def _print_line(line: "LogLine", as_json: bool) -> None:
    if line.skipped_bytes and not as_json:
        printing.notice(f"{printing.format_size(line.skipped_bytes)} of output are no longer kept")
    printing.result(line, as_json, line.text.expandtabs())


@app.command()
def metrics(sandbox: SandboxRef, as_json: Json = False) -> None:
    """Show a sandbox's CPU, memory, disk, tasks and traffic."""
    with session.sandbox(sandbox) as box:
        stats = box.metrics()
    if as_json:
        return printing.json_line(stats)
    now, limits = stats.current, stats.limits
    cells = [
        ("cpu", f"{now.cpu_percent:.1f} %", limits.cpu),
        ("memory", printing.format_size(now.memory_bytes), printing.format_size(limits.memory_bytes)),
        ("disk", printing.format_size(now.disk_bytes), printing.format_size(limits.disk_bytes)),
        ("tasks", now.tasks, limits.tasks),
        ("received", printing.format_size(now.received_bytes), None),
        ("sent", printing.format_size(now.sent_bytes), None),
    ]
    return printing.rows(cells, ["RESOURCE", "USED", "LIMIT"])


@app.command()
def usage(
    principal: Annotated[str | None, typer.Option(help="Show this tenant's usage. Operator only.")] = None,
    org: Annotated[str | None, typer.Option(help="That tenant's organization.")] = None,
    as_json: Json = False,
) -> None:
    """Show your resource usage and quota."""
    with session.client() as client:
        summary = client.usage(principal, org=org)
    if as_json:
        printing.json_line(summary)
        return
    printing.line(
        "sandboxes:", {state: count for state, count in summary.sandboxes.items() if count} or "none"
    )
    printing.table(summary.checks, False, resource="resource", used="used", limit="limit", status="status")
    for step in summary.next_steps:
        printing.line(step.message)

"""The event log, which is also the audit trail."""

from typing import Annotated

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.values import Json

app = typer.Typer()


@app.command()
def events(
    context: typer.Context,
    sandbox: Annotated[
        str | None, typer.Argument(help="Only this sandbox's events. The id of a deleted sandbox works too.")
    ] = None,
    types: values.EventTypes = None,
    after: Annotated[int | None, typer.Option(metavar="ID", help="Only events after this event id.")] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, help="The maximum number of events. Default: 100.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Stream events as they happen, until Ctrl-C.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show the latest events, oldest first."""
    if follow and limit:
        context.fail("--follow has no --limit")
    with session.client() as client:
        if follow:
            with client.events.follow(types=types or (), sandbox=sandbox, after=after) as stream:
                for event in stream:
                    printing.result(
                        event,
                        as_json,
                        event.id,
                        event.at,
                        event.type,
                        event.sandbox_id,
                        event.actor,
                        event.data,
                    )
            return
        found = client.events.list(
            types=types or (), sandbox=sandbox, after=after, limit=limit or 100, newest_first=after is None
        )
    found.sort(key=lambda event: event.id)
    printing.table(
        found, as_json, id="id", at="at", type="type", sandbox="sandbox_id", actor="actor", data="data"
    )

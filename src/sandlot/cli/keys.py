"""API keys."""

from typing import Annotated

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.values import Json

app = typer.Typer()
keys = values.add_group(app, "keys", "Make, list and revoke API keys. For the operator.")


@app.command()
def whoami(as_json: Json = False) -> None:
    """Show whose key is in use, and what it may do."""
    with session.client() as client:
        printing.result(client.me(), as_json)


@keys.command()
def create(
    principal: Annotated[str, typer.Argument(help="The tenant that it is for.")],
    org: str = "",
    scope: Annotated[
        list[str] | None, typer.Option(help="Such as read:sandbox; by default all. Repeatable.")
    ] = None,
    name: Annotated[str, typer.Option(help="A note on what it is for.")] = "",
    as_json: Json = False,
) -> None:
    """Make a key, and print it this once."""
    with session.client() as client:
        key = client.keys.create(principal, org=org, scopes=scope or None, name=name)
    printing.result(key, as_json, key.key)


@keys.command()
def ls(as_json: Json = False) -> None:
    """List the keys."""
    with session.client() as client:
        found = client.keys.list()
    printing.table(
        found,
        as_json,
        id="id",
        principal="principal",
        org="org",
        created="created_at",
        scopes="scopes",
        name="name",
    )


@keys.command()
def revoke(id: Annotated[str, typer.Argument(help="As `keys ls` shows it.")]) -> None:
    """Make a key worthless, at once."""
    with session.client() as client:
        client.keys.revoke(id)

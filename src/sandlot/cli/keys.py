"""Commands for API keys."""

from typing import Annotated

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.values import Json

app = typer.Typer()
keys = values.add_group(app, "keys", "Create, list and revoke API keys. Operator only.")


@app.command()
def whoami(as_json: Json = False) -> None:
    """Show the owner and scopes of the current key."""
    with session.client() as client:
        printing.result(client.me(), as_json)


@keys.command()
def create(
    principal: Annotated[str, typer.Argument(help="The tenant that the key is for.")],
    org: Annotated[str, typer.Option(help="The tenant's organization.")] = "",
    scope: Annotated[
        list[str] | None,
        typer.Option(help="A scope to grant, such as read:sandbox. Default: all. Repeatable."),
    ] = None,
    name: Annotated[str, typer.Option(help="A note on what it is for.")] = "",
    as_json: Json = False,
) -> None:
    """Create a key and print it. It cannot be shown again."""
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
def revoke(id: Annotated[str, typer.Argument(help="The key's id, from `keys ls`.")]) -> None:
    """Revoke a key immediately."""
    with session.client() as client:
        client.keys.revoke(id)

"""Quotas."""

from typing import Annotated, Literal

import typer

from sandlot.cli import session, show, values
from sandlot.cli.values import Json

app = typer.Typer()
quotas = values.group(app, "quotas", "List, set and clear quotas. For the operator.")

_Level = Literal["org", "principal"]
_COLUMNS = {name: name for name in ("level", "name", "persistent", "ephemeral", "disk_gb", "storage_gb")}


@quotas.command()
def ls(as_json: Json = False) -> None:
    """List the default, and every entry."""
    with session.client() as client:
        show.table(client.quotas.list(), as_json, **_COLUMNS)


@quotas.command("set")
def set_quota(
    level: _Level,
    name: str,
    persistent: Annotated[int | None, typer.Option(help="How many persistent sandboxes.")] = None,
    ephemeral: Annotated[int | None, typer.Option(help="How many ephemeral ones.")] = None,
    disk: Annotated[float | None, values.gibibytes("The disks of each tier together.")] = None,
    storage: Annotated[float | None, values.gibibytes("Snapshots and volumes together.")] = None,
    as_json: Json = False,
) -> None:
    """Replace an entry. A limit left out is the organisation's, or the default."""
    with session.client() as client:
        quota = client.quotas.set(
            level, name, persistent=persistent, ephemeral=ephemeral, disk_gb=disk, storage_gb=storage
        )
    show.result(quota, as_json)


@quotas.command()
def clear(level: _Level, name: str) -> None:
    """Remove an entry."""
    with session.client() as client:
        client.quotas.clear(level, name)

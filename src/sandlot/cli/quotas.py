"""Quotas."""

from typing import Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.values import Json

app = typer.Typer()
quotas = values.add_group(app, "quotas", "List, set and clear quotas. For the operator.")

_Level = Literal["org", "principal"]
_LIMITS = "persistent ephemeral disk_gb storage_gb templates builds pulls pool image_gb max_image_gb"
_COLUMNS = {name: name for name in ("level", "name", *_LIMITS.split())}


@quotas.command()
def ls(as_json: Json = False) -> None:
    """List the default, and every entry."""
    with session.client() as client:
        printing.table(client.quotas.list(), as_json, **_COLUMNS)


@quotas.command("set")
def set_quota(
    level: _Level,
    name: str,
    persistent: Annotated[int | None, typer.Option(help="How many persistent sandboxes.")] = None,
    ephemeral: Annotated[int | None, typer.Option(help="How many ephemeral ones.")] = None,
    disk: Annotated[float | None, values.gibibytes("The disks of each tier together.")] = None,
    storage: Annotated[float | None, values.gibibytes("Snapshots and volumes together.")] = None,
    templates: Annotated[int | None, typer.Option(help="How many templates.")] = None,
    builds: Annotated[int | None, typer.Option(help="How many builds at once.")] = None,
    pulls: Annotated[int | None, typer.Option(help="How many image pulls and uploads at once.")] = None,
    pool: Annotated[int | None, typer.Option(help="How many warm sandboxes, over all templates.")] = None,
    images: Annotated[float | None, values.gibibytes("Images, templates and build cache together.")] = None,
    max_image: Annotated[float | None, values.gibibytes("One image or build step.")] = None,
    as_json: Json = False,
) -> None:
    """Replace an entry. A limit left out is the organisation's, or the default."""
    with session.client() as client:
        quota = client.quotas.set(
            level,
            name,
            persistent=persistent,
            ephemeral=ephemeral,
            disk_gb=disk,
            storage_gb=storage,
            templates=templates,
            builds=builds,
            pulls=pulls,
            pool=pool,
            image_gb=images,
            max_image_gb=max_image,
        )
    printing.result(quota, as_json)


@quotas.command()
def clear(level: _Level, name: str) -> None:
    """Remove an entry."""
    with session.client() as client:
        client.quotas.clear(level, name)

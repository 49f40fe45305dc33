"""Commands for quotas."""

from typing import Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.values import Json

app = typer.Typer()
quotas = values.add_group(app, "quotas", "List, set and clear quotas. Operator only.")

_Level = Annotated[Literal["org", "principal"], typer.Argument(help="The kind of tenant.")]
_Name = Annotated[str, typer.Argument(help="The name of the organization or principal.")]
_LIMITS = "persistent ephemeral disk_gb storage_gb templates builds pulls pool image_gb max_image_gb"
_COLUMNS = {name: name for name in ("level", "name", *_LIMITS.split())}


@quotas.command()
def ls(as_json: Json = False) -> None:
    """List the default quota and every entry."""
    with session.client() as client:
        printing.table(client.quotas.list(), as_json, **_COLUMNS)


@quotas.command("set")
def set_quota(
    level: _Level,
    name: _Name,
    persistent: Annotated[
        int | None, typer.Option(help="The maximum number of persistent sandboxes.")
    ] = None,
    ephemeral: Annotated[int | None, typer.Option(help="The maximum number of ephemeral sandboxes.")] = None,
    disk: Annotated[float | None, values.gibibytes("The total disk size per tier.")] = None,
    storage: Annotated[float | None, values.gibibytes("The total size of snapshots and volumes.")] = None,
    templates: Annotated[int | None, typer.Option(help="The maximum number of templates.")] = None,
    builds: Annotated[int | None, typer.Option(help="The maximum number of builds at once.")] = None,
    pulls: Annotated[
        int | None, typer.Option(help="The maximum number of image pulls and uploads at once.")
    ] = None,
    pool: Annotated[
        int | None, typer.Option(help="The maximum number of warm sandboxes, over all templates.")
    ] = None,
    images: Annotated[
        float | None, values.gibibytes("The total size of images, templates and the build cache.")
    ] = None,
    max_image: Annotated[
        float | None, values.gibibytes("The maximum size of one image or build step.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Replace a quota entry. An omitted limit comes from the organization's entry, or else the default."""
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
def clear(level: _Level, name: _Name) -> None:
    """Remove a quota entry."""
    with session.client() as client:
        client.quotas.clear(level, name)

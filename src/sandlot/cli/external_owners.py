"""A tenant's own users: handing a sandbox from one to another, and erasing what one has."""

from typing import Annotated

import typer

from sandlot.cli import printing, session
from sandlot.cli.values import Json, SandboxRef

app = typer.Typer()


@app.command()
def claim(
    sandbox: SandboxRef,
    external_user: Annotated[str, typer.Option(metavar="ID")],
    external_project: Annotated[str, typer.Option(metavar="ID")] = "",
    external_workspace: Annotated[str, typer.Option(metavar="ID")] = "",
    as_json: Json = False,
) -> None:
    """Hand a sandbox to another of your own users."""
    with session.sandbox(sandbox) as box:
        info = box.claim(external_user, project_id=external_project, workspace_id=external_workspace)
    printing.result(info, as_json, info.name, "is for", info.external.user_id)


@app.command()
def purge(
    context: typer.Context,
    sandbox: Annotated[
        str | None, typer.Argument(help="A name, or an id, which may be a kept disk's.")
    ] = None,
    external_user: Annotated[str | None, typer.Option(metavar="ID", help="All that this user has.")] = None,
    external_project: Annotated[
        str | None, typer.Option(metavar="ID", help="All that this project has.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Erase sandboxes, and the disks that `rm --keep-disk` left."""
    if [sandbox, external_user, external_project].count(None) != 2:
        context.fail("give one of a sandbox, --external-user and --external-project")
    with session.client() as client:
        if external_user is not None:
            purged = client.purge.user(external_user)
        elif external_project is not None:
            purged = client.purge.project(external_project)
        else:
            purged = client.purge.sandbox(sandbox or "")
    printing.result(
        purged, as_json, f"{purged.purged_count} purged, {printing.format_size(purged.freed_bytes)} freed"
    )

"""Commands that reassign or erase the sandboxes of a tenant's external users."""

from typing import Annotated

import typer

from sandlot.cli import printing, session
from sandlot.cli.values import Json, SandboxRef

app = typer.Typer()


@app.command()
def claim(
    sandbox: SandboxRef,
    external_user: Annotated[str, typer.Option(metavar="ID", help="Your id for the new user.")],
    external_project: Annotated[str, typer.Option(metavar="ID", help="Your id for the new project.")] = "",
    external_workspace: Annotated[
        str, typer.Option(metavar="ID", help="Your id for the new workspace.")
    ] = "",
    as_json: Json = False,
) -> None:
    """Assign a sandbox to another of your external users."""
    with session.sandbox(sandbox) as box:
        info = box.claim(external_user, project_id=external_project, workspace_id=external_workspace)
    printing.result(info, as_json, info.name, "is for", info.external.user_id)


@app.command()
def purge(
    context: typer.Context,
    sandbox: Annotated[
        str | None, typer.Argument(help="The sandbox's name or id, or the id of a kept disk.")
    ] = None,
    external_user: Annotated[
        str | None, typer.Option(metavar="ID", help="Erase all sandboxes of this external user.")
    ] = None,
    external_project: Annotated[
        str | None, typer.Option(metavar="ID", help="Erase all sandboxes of this external project.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Erase sandboxes, including disks kept by `rm --keep-disk`."""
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

"""Commands for OCI images."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import interrupts, printing, progress, secret, session, stdio, values
from sandlot.cli.errors import CliError, for_each
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json

if TYPE_CHECKING:
    from sandlot.sdk.images import RegistryLogin

app = typer.Typer()
images = values.add_group(app, "images", "Pull, import, list and remove OCI images.")

_Reference = Annotated[
    str, typer.Argument(metavar="IMAGE", help="The image reference, such as python:3.12-slim.")
]


def registry_login(
    registry_credential: Annotated[
        str | None, typer.Option(metavar="NAME", help="The stored credential for a private registry.")
    ] = None,
    registry_user: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The registry user name. By default the password is read from a prompt or stdin.",
        ),
    ] = None,
    registry_password_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Read the registry password from this file.")
    ] = None,
    registry_password_env: Annotated[
        str | None,
        typer.Option(metavar="VARIABLE", help="Read the registry password from this environment variable."),
    ] = None,
) -> "RegistryLogin | None":
    login: RegistryLogin = {"credential": registry_credential} if registry_credential else {}
    if registry_user:
        login["username"] = registry_user
        login["password"] = secret.read("the password", registry_password_file, registry_password_env)
    elif registry_password_file or registry_password_env:
        raise CliError("a registry's password goes with --registry-user.")
    return login or None


@images.command()
@with_options(registry_login)
def pull(
    login: "RegistryLogin | None", image: _Reference, detach: values.Detach = False, as_json: Json = False
) -> None:
    """Pull an image, and keep it until it is removed.

    The registry is contacted even if the image is already stored. Ctrl-C cancels a first pull, but a pull of
    a stored image continues.
    """
    with session.client() as client, interrupts.handle_signals(), progress.reporter(image) as reporter:
        pulled = client.images.pull(image, registry=login, wait=not detach, on_progress=reporter.pull)
    printing.result(pulled, as_json, pulled.reference, pulled.state if detach else pulled.digest)


@images.command("import")
def load(
    image: Annotated[str, typer.Argument(metavar="IMAGE", help="The name to give it, such as tool:v1.")],
    archive: Annotated[Path, typer.Argument(help="An OCI archive or `docker save` output, or - for stdin.")],
    as_json: Json = False,
) -> None:
    """Import an image from an archive."""
    with session.client() as client, ExitStack() as stack:
        from sandlot.sdk.content import read_chunks

        file = None if str(archive) == "-" else stack.enter_context(archive.open("rb"))
        bar = stack.enter_context(progress.bar("importing", archive.stat().st_size if file else None))
        loaded = client.images.load(image, bar.track(read_chunks(file) if file else stdio.read_chunks()))
    printing.result(loaded, as_json, loaded.reference, loaded.digest)


@images.command()
def ls(
    templates: Annotated[
        bool, typer.Option("--templates", help="Also list the templates that you built.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only names.")] = False,
    as_json: Json = False,
) -> None:
    """List your images, including those being pulled."""
    with session.client() as client:
        found = client.images.list()
        built = [each for each in client.templates.list() if not each.builtin] if templates else []
    tagged = {f"{each.name}:{tag}".removesuffix(":default"): each for each in built for tag in each.tags}
    names = [*(image.reference for image in found), *tagged]
    if as_json:
        printing.json_line(names if quiet else [*found, *built])
    elif quiet:
        for name in names:
            printing.line(name)
    else:
        rows: list[list[object]] = [
            [
                it.reference,
                it.state,
                it.size_bytes and printing.format_size(it.size_bytes),
                it.pinned,
                it.used_at,
            ]
            for it in found
        ]
        rows += ([name, "template", None, True, None] for name in tagged)
        printing.rows(rows, ["IMAGE", "STATE", "SIZE", "PINNED", "USED"])


@images.command()
def get(image: _Reference, as_json: Json = False) -> None:
    """Show an image."""
    with session.client() as client:
        printing.result(client.images.get(image), as_json)


@images.command()
def rm(
    references: Annotated[list[str], typer.Argument(metavar="IMAGE", help="The image references.")],
) -> None:
    """Remove images and cancel their pulls. Sandboxes and templates that use them keep working."""
    with session.client() as client:
        for_each(references, client.images.delete)

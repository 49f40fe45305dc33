"""Docker-style `build` and `rmi`. A built image is a template in Sandlot."""

from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import run_target, session, templates
from sandlot.cli.build_options import build_options
from sandlot.cli.errors import for_each
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json

if TYPE_CHECKING:
    from sandlot.sdk.templates import BuildOptions

app = typer.Typer()


@app.command()
@with_options(build_options)
def build(
    options: "BuildOptions",
    context: typer.Context,
    directory: templates.Directory = None,
    file: templates.Dockerfile = None,
    as_json: Json = False,
) -> None:
    """Build a template, like `docker build`.

    Name it with -t NAME[:TAG], and run it with `sandlot run NAME`. Its CMD runs at each start, even when you
    give another program.
    """
    targets = [each.partition(":") for each in options.get("tags") or ()]
    if len({name for name, _, _ in targets}) != 1:
        context.fail("give it one name, with -t NAME or -t NAME:TAG")
    options["tags"] = list(
        dict.fromkeys("default" if tag in ("", "latest") else tag for _, _, tag in targets)
    )
    templates.build_template(options, context, targets[0][0], directory, file, as_json=as_json)


@app.command()
def rmi(
    names: Annotated[list[str], typer.Argument(metavar="IMAGE", help="Image references, or TEMPLATE[:TAG].")],
    force: Annotated[bool, typer.Option("--force", "-f", help="Ignore names that do not exist.")] = False,
) -> None:
    """Remove images or template tags.

    Removing a template's last tag deletes the template. Existing sandboxes keep working.
    """

    def remove(name: str) -> None:
        if not (target := run_target.find_template(client, name)):
            return client.images.delete(name)
        template, _, tag = target.partition(":")
        if set(client.templates.get(template).tags) <= {tag or "default"}:
            return client.templates.delete(template)
        return client.templates.untag(template, tag or "default")

    with session.client() as client:
        for_each(names, remove, missing_ok=force)

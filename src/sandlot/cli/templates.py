"""Commands for templates and builds."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from sandlot.cli import interrupts, printing, progress, session, values
from sandlot.cli.build_options import build_options, template_changes
from sandlot.cli.errors import CliError, for_each
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, Ref

if TYPE_CHECKING:
    from sandlot import Sync
    from sandlot.sdk.builds import Builds
    from sandlot.sdk.templates import BuildOptions, TemplateChanges

app = typer.Typer()
templates = values.add_group(app, "templates", "Build and manage templates, which sandboxes start from.")

Directory = Annotated[
    Path | None,
    Argument(exists=True, file_okay=False, help="The build context. Default: the current directory."),
]
Dockerfile = Annotated[
    Path | None,
    Option("--file", "-f", metavar="FILE", help="The Dockerfile. Default: the one in the build context."),
]
_Build = Annotated[str | None, Argument(help="The build's id. Default: the newest build.")]


@templates.command()
@with_options(build_options)
def build(
    options: "BuildOptions",
    context: typer.Context,
    name: Annotated[str, Argument(help="The template's name, optionally followed by :TAG.")],
    directory: Directory = None,
    file: Dockerfile = None,
    runtime: Annotated[
        str,
        Option(metavar="NAME", help="The runtime for its steps and sandboxes: runc, or runsc for gVisor."),
    ] = "",
    detach: values.Detach = False,
    as_json: Json = False,
) -> None:
    """Build a template, and print the build's id.

    It starts from a Dockerfile, --image or --template. Files that match .dockerignore are left out. The log
    goes to stderr, and Ctrl-C cancels the build. The limits and egress options become defaults for its
    sandboxes.
    """
    build_template(options, context, name, directory, file, runtime, detach, as_json)


def build_template(
    options: "BuildOptions",
    context: typer.Context,
    name: str,
    directory: Path | None,
    file: Path | None,
    runtime: str = "",
    detach: bool = False,
    as_json: bool = False,
) -> None:
    if not (options["image"] or options["template"]):
        file = file or (directory or Path()) / "Dockerfile"
        if not file.exists():
            raise CliError(f"there is no {file}. Name one with --file, or start from --image or --template.")
    elif directory or file:
        context.fail("a Dockerfile names its own image; leave out --image and --template")
    with session.client() as client, interrupts.handle_signals(), progress.reporter(name) as reporter:
        built = client.templates.build(
            name,
            dockerfile=file,
            context=directory or ".",
            runtime=runtime,
            wait=not detach,
            on_log=reporter.build,
            **options,
        )
    printing.result(built, as_json, built.id)


@templates.command()
def ls(as_json: Json = False) -> None:
    """List your templates, and the built-in ones."""
    with session.client() as client:
        found = client.templates.list()
    printing.table(
        found,
        as_json,
        name="name",
        tags=lambda template: "(built in)" if template.builtin else list(template.tags),
        warm=lambda template: template.pool and f"{template.pool.ready}/{template.pool_size}",
        updated="updated_at",
        description="description",
    )


@templates.command()
def get(template: Ref, as_json: Json = False) -> None:
    """Show a template."""
    with session.client() as client:
        printing.result(client.templates.get(template), as_json)


@templates.command()
@with_options(template_changes)
def update(changes: "TemplateChanges", template: Ref, as_json: Json = False) -> None:
    """Change a template's warm pool, description or labels."""
    with session.client() as client:
        printing.result(client.templates.update(template, **changes), as_json)


@templates.command()
def tag(
    template: Annotated[
        str, Argument(metavar="TEMPLATE[:TAG]", help="The build to tag. TAG defaults to `default`.")
    ],
    new_tag: Annotated[str, Argument(help="The tag to add.")],
) -> None:
    """Add a tag to a build."""
    name, _, source = template.partition(":")
    with session.client() as client:
        client.templates.tag(name, new_tag, source=source or None)


@templates.command()
def untag(template: Ref, tag: Annotated[str, Argument(help="The tag to remove.")]) -> None:
    """Remove a tag."""
    with session.client() as client:
        client.templates.untag(template, tag)


@templates.command()
def builds(template: Ref, as_json: Json = False) -> None:
    """List a template's builds, newest first."""
    with session.client() as client:
        found = client.templates.builds(template).list()
    printing.table(
        found,
        as_json,
        id="id",
        state="state",
        tags="tags",
        created="created_at",
        error=lambda build: build.error and build.error.code,
    )


@templates.command()
def logs(template: Ref, build: _Build = None, as_json: Json = False) -> None:
    """Show a build's log until the build ends. Ctrl-C leaves it building."""
    with session.client() as client:
        builds = client.templates.builds(template)
        with builds.logs(build or _newest(builds)) as lines:
            for line in lines:
                if as_json:
                    printing.json_line(line)
                else:
                    printing.text(f"{line.message}\n", sys.stdout)


@templates.command()
def cancel(template: Ref, build: _Build = None, as_json: Json = False) -> None:
    """Cancel a build."""
    with session.client() as client:
        builds = client.templates.builds(template)
        ended = builds.cancel(build or _newest(builds))
    printing.result(ended, as_json, ended.id, ended.state)


def _newest(builds: "Builds[Sync]") -> str:
    if not (found := builds.list()):
        raise CliError("the template has no build. Start one with `sandlot templates build`.")
    return found[0].id


@templates.command()
def rm(
    names: Annotated[list[str], Argument(metavar="TEMPLATE", help="The templates' names or ids.")],
) -> None:
    """Delete templates and cancel their builds. Their sandboxes are not affected."""
    with session.client() as client:
        for_each(names, client.templates.delete)


@templates.command()
def clear_cache() -> None:
    """Delete your cached build steps and uploaded build contexts."""
    with session.client() as client:
        client.templates.clear_cache()

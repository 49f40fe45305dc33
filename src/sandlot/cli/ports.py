"""Reaching a server in a sandbox."""

import re
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.ports import PreviewOptions

app = typer.Typer()
ports = values.add_group(app, "ports", "Preview URLs, and ports published on the host.")

_Port = Annotated[int, typer.Argument(min=1, max=65535, help="In the sandbox.")]


def preview_options(
    public: Annotated[
        bool | None, typer.Option("--public/--private", help="Whether previews need no token.")
    ] = None,
    expose: Annotated[
        str | None, typer.Option(metavar="PORTS", help="Those that have a preview: 3000,8000 or all or none.")
    ] = None,
    host_header: Annotated[str | None, typer.Option(help="The Host that a preview's program sees.")] = None,
) -> "PreviewOptions":
    options: PreviewOptions = {"public": public, "host_header": host_header}
    if expose == "all":
        options["ports"] = "all"
    elif expose is not None:
        if not re.fullmatch(r"none|[0-9]{1,5}(, *[0-9]{1,5})*", expose):
            raise typer.BadParameter("write ports such as 3000,8000, or all, or none", param_hint="--expose")
        options["ports"] = [int(port) for port in re.findall("[0-9]+", expose)]
    return options


@ports.command()
def url(
    sandbox: SandboxRef,
    port: _Port,
    ttl: Annotated[float | None, values.duration("How long its token lasts.")] = None,
    style: Annotated[Literal["host", "path"] | None, typer.Option()] = None,
    as_json: Json = False,
) -> None:
    """Print a preview URL that works as given."""
    with session.sandbox(sandbox) as box:
        preview = box.ports.preview(port, ttl_seconds=ttl, style=style)
    printing.result(preview, as_json, preview.url)


@ports.command()
def get(sandbox: SandboxRef, as_json: Json = False) -> None:
    """Show which ports are exposed and published."""
    with session.sandbox(sandbox) as box:
        printing.result(box.ports.get(), as_json)


@ports.command("set")
@with_options(preview_options)
def set_ports(changes: "PreviewOptions", sandbox: SandboxRef, as_json: Json = False) -> None:
    """Change who may visit, and which ports."""
    with session.sandbox(sandbox) as box:
        printing.result(box.ports.update(**changes), as_json)


@ports.command()
def revoke(sandbox: SandboxRef) -> None:
    """Void every preview token given so far."""
    with session.sandbox(sandbox) as box:
        box.ports.revoke()


@ports.command()
def publish(
    sandbox: SandboxRef,
    port: _Port,
    host_port: Annotated[
        int | None, typer.Option(help="By default any of the server's publish_range.")
    ] = None,
    host: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="To listen on, with any port. For the operator.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Lead a port of the server's host to a sandbox's."""
    with session.sandbox(sandbox) as box:
        published = box.ports.publish(port, host_port, host=host)
    printing.result(published, as_json, printing.format_address(published.host, published.host_port))


@ports.command()
def unpublish(sandbox: SandboxRef, port: _Port) -> None:
    """Free a published port."""
    with session.sandbox(sandbox) as box:
        box.ports.unpublish(port)


@app.command()
def forward(
    sandbox: SandboxRef,
    pairs: Annotated[
        list[str], typer.Argument(metavar="[LOCAL:]PORT", help="A LOCAL of 0 is any free port.")
    ],
    address: Annotated[
        str, typer.Option(help="To listen on. Whoever reaches it needs no key.")
    ] = "127.0.0.1",
    as_json: Json = False,
) -> None:
    """Lead ports of this machine to a sandbox's, until Ctrl-C."""
    routes = []
    for pair in pairs:
        match = re.fullmatch("(?:([0-9]{1,5}):)?([0-9]{1,5})", pair)
        if not match or int(match[1] or 0) > 65535 or not 0 < int(match[2]) <= 65535:
            raise typer.BadParameter(f"{pair!r} is no port; write 5432, or 15432:5432")
        routes.append((int(match[1] or match[2]), int(match[2])))
    session.ensure_server_running()
    from sandlot.cli import forwarding

    forwarding.run(sandbox, address, routes, as_json)

"""Commands for previews, published ports and port forwarding."""

import re
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.ports import PreviewOptions

app = typer.Typer()
ports = values.add_group(app, "ports", "Manage preview URLs and published ports.")

_Port = Annotated[int, typer.Argument(min=1, max=65535, help="The port in the sandbox.")]


def preview_options(
    public: Annotated[
        bool | None,
        typer.Option("--public/--private", help="Public previews need no token. Default: private."),
    ] = None,
    expose: Annotated[
        str | None,
        typer.Option(
            metavar="PORTS", help="The ports that have a preview: a list such as 3000,8000, or all, or none."
        ),
    ] = None,
    host_header: Annotated[
        str | None, typer.Option(help="The Host header that the program sees in preview requests.")
    ] = None,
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
    ttl: Annotated[
        float | None, values.duration("The token's lifetime. Default: the server's preview_token_ttl.")
    ] = None,
    style: Annotated[
        Literal["host", "path"] | None,
        typer.Option(
            help="Put the sandbox in the URL's host or path. Default: host if the server has a "
            "preview_domain."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Print a ready-to-use preview URL."""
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
    """Change which ports have a preview, and who may visit."""
    with session.sandbox(sandbox) as box:
        printing.result(box.ports.update(**changes), as_json)


@ports.command()
def revoke(sandbox: SandboxRef) -> None:
    """Revoke all preview tokens issued so far."""
    with session.sandbox(sandbox) as box:
        box.ports.revoke()


@ports.command()
def publish(
    sandbox: SandboxRef,
    port: _Port,
    host_port: Annotated[
        int | None, typer.Option(help="The host's port. Default: a free port in the server's publish_range.")
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="The address to listen on, which allows any host port. Operator only."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Publish a sandbox's port on the server's host."""
    with session.sandbox(sandbox) as box:
        published = box.ports.publish(port, host_port, host=host)
    printing.result(published, as_json, printing.format_address(published.host, published.host_port))


@ports.command()
def unpublish(sandbox: SandboxRef, port: _Port) -> None:
    """Stop publishing a port."""
    with session.sandbox(sandbox) as box:
        box.ports.unpublish(port)


@app.command()
def forward(
    sandbox: SandboxRef,
    pairs: Annotated[
        list[str],
        typer.Argument(
            metavar="[LOCAL:]PORT",
            help="The ports to forward. LOCAL defaults to PORT, and 0 picks a free port.",
        ),
    ],
    address: Annotated[
        str, typer.Option(help="The local address to listen on. Anyone who can reach it needs no key.")
    ] = "127.0.0.1",
    as_json: Json = False,
) -> None:
    """Forward local ports to a sandbox, until Ctrl-C."""
    routes = []
    for pair in pairs:
        match = re.fullmatch("(?:([0-9]{1,5}):)?([0-9]{1,5})", pair)
        if not match or int(match[1] or 0) > 65535 or not 0 < int(match[2]) <= 65535:
            raise typer.BadParameter(f"{pair!r} is not a port; write 5432, or 15432:5432")
        routes.append((int(match[1] or match[2]), int(match[2])))
    session.ensure_server_running()
    from sandlot.cli import forwarding

    forwarding.run(sandbox, address, routes, as_json)

"""Commands for egress policies."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.network import NetworkOptions, RuleOptions

app = typer.Typer()
network = values.add_group(app, "network", "Show and replace a sandbox's egress policy.")
policies = values.add_group(app, "policies", "List, set and remove named egress policies.")

_Action = Literal["allow", "deny"]
_PolicyArgument = Annotated[str, typer.Argument(help="The policy's name.")]
PolicyName = Annotated[
    str | None, typer.Option(metavar="NAME", help="The named egress policy to start from.")
]


def _rule_options(
    egress: Annotated[
        _Action | None, typer.Option(help="The action for connections that match no rule.")
    ] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="RULE", help="Allow a host or CIDR range, such as *.example.com:443. Repeatable."
        ),
    ] = None,
    deny: Annotated[
        list[str] | None, typer.Option(metavar="RULE", help="Deny a host or CIDR range. Repeatable.")
    ] = None,
    precedence: Annotated[
        _Action | None, typer.Option(help="Which list wins when both match. Default: deny.")
    ] = None,
    dns: Annotated[
        list[str] | None, typer.Option(metavar="ADDRESS", help="Use this name server. Repeatable.")
    ] = None,
) -> "RuleOptions":
    return {"default": egress, "allow": allow, "deny": deny, "precedence": precedence, "dns": dns}


@with_options(_rule_options)
def network_options(
    rules: "RuleOptions",
    header: Annotated[
        list[str] | None,
        typer.Option(
            metavar="'HOST=NAME: VALUE'",
            help="Add a secret header to requests to HOST, outside the sandbox. @FILE reads one per line, "
            "which keeps them out of the process list. Repeatable.",
        ),
    ] = None,
) -> "NetworkOptions":
    return {**rules, "headers": parse_headers(header)}


def parse_headers(options: list[str] | None) -> dict[str, dict[str, str | None]] | None:
    headers: dict[str, dict[str, str | None]] = {}
    for given in options or ():
        lines = values.text_or_file(given).split("\n") if given.startswith("@") else [given]
        for line in filter(str.strip, lines):
            host, _, rest = line.partition("=")
            name, colon, value = rest.partition(":")
            if not colon:
                raise typer.BadParameter("write it as 'HOST=NAME: VALUE'", param_hint="--header")
            headers.setdefault(host.strip(), {})[name.strip()] = value.strip()
    return headers or None


@network.command()
def get(sandbox: SandboxRef, as_json: Json = False) -> None:
    """Show a sandbox's egress policy."""
    with session.sandbox(sandbox) as box:
        printing.result(box.network.get(), as_json)


@network.command("set")
@with_options(network_options)
def set_network(
    rules: "NetworkOptions",
    sandbox: SandboxRef,
    policy: PolicyName = None,
    clear_headers: Annotated[
        bool, typer.Option("--clear-headers", help="Remove the existing secret headers.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Replace a sandbox's egress rules. Forbidden connections are reset, and secret headers are kept."""
    with session.sandbox(sandbox) as box:
        headers = rules["headers"] = rules["headers"] or {}
        for host, names in {} if clear_headers else box.network.get().headers.items():
            given = {name.lower() for name in headers.setdefault(host, {})}
            headers[host] |= {name: None for name in names if name.lower() not in given}
        printing.result(box.network.set(policy=policy, **rules), as_json)


@policies.command()
def ls(as_json: Json = False) -> None:
    """List the named policies."""
    with session.client() as client:
        found = client.policies.list()
    printing.table(
        found, as_json, name="name", egress="default", allow="allow", deny="deny", description="description"
    )


@policies.command("set")
@with_options(_rule_options)
def set_policy(
    rules: "RuleOptions",
    name: _PolicyArgument,
    label: Annotated[str, typer.Option(help="A display name.")] = "",
    description: Annotated[str, typer.Option(help="A free-text description.")] = "",
    as_json: Json = False,
) -> None:
    """Create or replace a named policy. Operator only."""
    with session.client() as client:
        printing.result(client.policies.set(name, label=label, description=description, **rules), as_json)


@policies.command()
def rm(name: _PolicyArgument) -> None:
    """Remove a named policy. Operator only."""
    with session.client() as client:
        client.policies.delete(name)

"""What a sandbox may reach."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.network import NetworkOptions, RuleOptions

app = typer.Typer()
network = values.add_group(app, "network", "Show and replace what a sandbox may reach.")
policies = values.add_group(app, "policies", "List, set and remove named egress policies.")

_Action = Literal["allow", "deny"]
PolicyName = Annotated[
    str | None, typer.Option(metavar="NAME", help="The named egress policy to start from.")
]


def _rule_options(
    egress: Annotated[_Action | None, typer.Option(help="For what no rule matches.")] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="RULE", help="Such as *.example.com:443 or a CIDR. Repeatable."),
    ] = None,
    deny: Annotated[list[str] | None, typer.Option(metavar="RULE", help="Repeatable.")] = None,
    precedence: Annotated[_Action | None, typer.Option(help="Which wins when both match.")] = None,
    dns: Annotated[
        list[str] | None, typer.Option(metavar="ADDRESS", help="A name server. Repeatable.")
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
            help="A secret for requests, kept out of the sandbox. @FILE has one a line. Repeatable.",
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
    """Show a sandbox's policy."""
    with session.sandbox(sandbox) as box:
        printing.result(box.network.get(), as_json)


@network.command("set")
@with_options(network_options)
def set_network(
    rules: "NetworkOptions",
    sandbox: SandboxRef,
    policy: PolicyName = None,
    clear_headers: Annotated[
        bool, typer.Option("--clear-headers", help="Drop the headers that it has.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Replace a sandbox's rules, and cut what they forbid. Its headers stay."""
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
    rules: "RuleOptions", name: str, label: str = "", description: str = "", as_json: Json = False
) -> None:
    """Make or replace a named policy. For the operator."""
    with session.client() as client:
        printing.result(client.policies.set(name, label=label, description=description, **rules), as_json)


@policies.command()
def rm(name: str) -> None:
    """Remove a named policy. For the operator."""
    with session.client() as client:
        client.policies.delete(name)

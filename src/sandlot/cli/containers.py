"""Docker-style commands with no native equivalent: ps, inspect, port and attach."""

import json
import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sandlot.cli import go_template, main_command, printing, relay, session, stdio, values
from sandlot.cli.errors import CliError, for_each
from sandlot.cli.values import Json, SandboxRef, SandboxRefs
from sandlot.sdk.errors import NotFound

if TYPE_CHECKING:
    from sandlot import Client, SandboxInfo

app = typer.Typer()

_Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="TEMPLATE",
        help="A format such as '{{.Names}} {{.State}}'. Supports {{.Field}}, {{json .Field}}, table and "
        "json.",
    ),
]
_ACTIVE_STATES = ("creating", "running", "paused")
_DOCKER_STATES = {"creating": "created", "stopped": "exited", "failed": "dead", "deleting": "removing"}
_FILTERS: "dict[str, Callable[[SandboxInfo, str], object]]" = {
    "id": lambda info, value: info.id.startswith((value, f"sb-{value}")),
    "name": lambda info, value: re.search(value.replace("^/", "^"), info.name),
    "status": lambda info, value: value in (info.state, _docker_state(info)),
    "exited": lambda info, value: str(info.exit_code) == value,
    "ancestor": lambda info, value: re.search(rf"(^|/){re.escape(value)}(:[^/]*)?$", _image_name(info)),
    "label": lambda info, value: value in (*info.labels, *map("=".join, info.labels.items())),
}


@app.command()
def ps(
    stopped: Annotated[
        bool, typer.Option("--all", "-a", help="Include stopped and failed sandboxes.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only ids.")] = False,
    filters: Annotated[
        list[str] | None,
        typer.Option(
            "--filter", "-f", metavar="KEY=VALUE", help=f"Filter by {', '.join(_FILTERS)}. Repeatable."
        ),
    ] = None,
    last: Annotated[
        int | None,
        typer.Option("--last", "-n", min=1, help="Show this many of the newest sandboxes, in any state."),
    ] = None,
    latest: Annotated[bool, typer.Option("--latest", "-l", help="The same as --last 1.")] = False,
    template: _Format = None,
    no_trunc: Annotated[bool, typer.Option("--no-trunc", help="Do not truncate commands.")] = False,
    as_json: Json = False,
) -> None:
    """List your running and paused sandboxes, like `docker ps`."""
    wanted, last = _read_filters(filters), 1 if latest else last
    with session.client() as client:
        any_state = stopped or last or "status" in wanted
        found = client.sandboxes.list(states=() if any_state else _ACTIVE_STATES)
        found = [info for info in found if _matches(info, wanted)][:last]
        if as_json:
            printing.json_line([info.id for info in found] if quiet else found)
        elif quiet:
            for info in found:
                printing.line(info.id)
        elif template:
            go_template.print_each(template, [_ps_row(client, info, no_trunc) for info in found])
        else:
            columns = "ID", "Image", "Command", "CreatedAt", "Status", "Ports", "Names"
            rows = [_ps_row(client, info, no_trunc) for info in found]
            headers = ["ID", "IMAGE", "COMMAND", "CREATED", "STATUS", "PORTS", "NAMES"]
            printing.rows([[row[column] for column in columns] for row in rows], headers)


def _read_filters(filters: list[str] | None) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for text in filters or ():
        key, _, value = text.partition("=")
        if key not in _FILTERS or not value:
            raise typer.BadParameter(
                f"write KEY=VALUE, with one of {', '.join(_FILTERS)}", param_hint="--filter"
            )
        if key == "name":
            try:
                re.compile(value)
            except re.error as error:
                raise typer.BadParameter(
                    f"name is a regular expression: {error}", param_hint="--filter"
                ) from None
        wanted.setdefault(key, []).append(value)
    return wanted


def _matches(info: "SandboxInfo", wanted: dict[str, list[str]]) -> bool:
    """As in Docker, every label must match, and one value of each other key."""
    return all(
        (all if key == "label" else any)(_FILTERS[key](info, value) for value in accepted)
        for key, accepted in wanted.items()
    )


def _image_name(info: "SandboxInfo") -> str:
    return (info.image or info.template).removeprefix("docker.io/").removeprefix("library/")


def _docker_state(info: "SandboxInfo") -> str:
    return _DOCKER_STATES.get(info.state, info.state)


def _ps_row(client: "Client", info: "SandboxInfo", no_trunc: bool) -> dict[str, Any]:
    from sandlot import Sandbox

    published = []
    with suppress(NotFound):  # it was deleted meanwhile
        published = Sandbox(client, info).ports.get().published
    command = shlex.join(info.main)
    exited = "Exited" if info.exit_code is None else f"Exited ({info.exit_code})"
    return {
        "ID": info.id,
        "Names": info.name,
        "Image": _image_name(info),
        "Command": command if no_trunc or len(command) <= 24 else f"{command[:21]}...",
        "CreatedAt": printing.format_value(info.created_at),
        "State": _docker_state(info),
        "Status": {"running": "Up", "paused": "Up (Paused)", "stopped": exited}.get(info.state)
        or info.state.capitalize(),
        "Ports": ", ".join(
            f"{printing.format_address(it.host, it.host_port)}->{it.port}/tcp" for it in published
        ),
        "Labels": ",".join(map("=".join, info.labels.items())),
    }


@app.command()
def inspect(
    sandboxes: SandboxRefs,
    template: Annotated[
        str | None,
        typer.Option(
            "--format",
            "-f",
            metavar="TEMPLATE",
            help="A format such as '{{.State.Running}}'. Supports {{.Field}} and {{json .Field}}.",
        ),
    ] = None,
) -> None:
    """Print sandboxes as a JSON array, with the API's fields and the common `docker inspect` fields."""
    found: list[dict[str, Any]] = []
    with session.client() as client:
        try:
            for_each(sandboxes, lambda name: found.append(_inspect_record(session.find(client, name).info)))
        except typer.Exit:
            if template:
                go_template.print_each(template, found)
            else:
                print(json.dumps(found, indent=4), flush=True)
            raise


def _inspect_record(info: "SandboxInfo") -> dict[str, Any]:
    record = info.model_dump(mode="json", exclude_unset=True)
    state = {
        "Status": _docker_state(info),
        "Running": info.state in ("running", "paused"),
        "Paused": info.state == "paused",
        "ExitCode": info.exit_code if info.state == "stopped" else 0,
        "StartedAt": record["started_at"],
        "FinishedAt": record["stopped_at"],
    }
    config = {
        "Image": _image_name(info),
        "Cmd": info.main,
        "User": info.user,
        "WorkingDir": info.workdir,
        "Labels": info.labels,
    }
    names = {"Id": info.id, "Name": f"/{info.name}", "Created": record["created_at"]}
    return {**names, "State": state, "Config": config, **record}


@app.command()
def port(
    sandbox: SandboxRef,
    wanted: Annotated[
        str | None, typer.Argument(metavar="[PORT]", help="Show only this sandbox port.")
    ] = None,
) -> None:
    """Show where a sandbox's ports are published."""
    with session.sandbox(sandbox) as box:
        published = {
            f"{it.port}/tcp": printing.format_address(it.host, it.host_port)
            for it in box.ports.get().published
        }
    if wanted is None:
        for name, where in published.items():
            printing.line(name, "->", where)
    elif where := published.get(wanted if "/" in wanted else f"{wanted}/tcp", ""):
        printing.line(where)
    else:
        raise CliError(f"port {wanted} of {box.name} is not published. See `sandlot ports publish`.")


@app.command()
def attach(sandbox: SandboxRef, no_stdin: values.NoStdin = False) -> None:
    """Attach to a sandbox's main command, and exit with its code.

    Ctrl-P Ctrl-Q detaches after `run -dit`.
    """
    with session.sandbox(sandbox) as box:
        if box.info.state != "running":
            raise CliError(f"{box.name} is {box.info.state}. Start it first, or see `sandlot logs`.")
        if not (command := main_command.find(box)):
            raise CliError(f"{box.name} has no main command. For a terminal, use `sandlot shell {box.name}`.")
        takes_input = box.info.main_options is not None and box.info.main_options.open_stdin
        stdin = takes_input and not no_stdin and stdio.has_input()
        raise typer.Exit(relay.attach(command, cursor=command.info.output_bytes, stdin=stdin))

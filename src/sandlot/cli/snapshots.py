"""Commands for snapshots and forks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import environment, interrupts, printing, session, values
from sandlot.cli.errors import for_each
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, NewName, Ref, SandboxRef

if TYPE_CHECKING:
    from sandlot import Snapshot
    from sandlot.sdk.snapshots import ForkOptions, Naming
    from sandlot.sdk.volumes import VolumeSnapshot

app = typer.Typer()
snapshots = values.add_group(app, "snapshots", "Take, list and restore copies of a sandbox's disk.")


def metadata_options(description: values.Description = None, label: values.Labels = None) -> "Naming":
    return {"description": description, "labels": values.parse_pairs(label)}


@app.command()
def fork(
    context: typer.Context,
    sandbox: SandboxRef,
    name: Annotated[str | None, typer.Option(help="The new sandbox's name.")] = None,
    count: Annotated[
        int,
        typer.Option(
            "--count", "-n", min=1, help="How many forks to create from the same point in time, up to 32."
        ),
    ] = 1,
    label: values.Labels = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    ttl: values.Ttl = None,
    hard_ttl: values.HardTtl = None,
    memory: Annotated[
        bool | None, typer.Option(help="Also copy the running processes. Default: yes under gVisor.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Create copies of a sandbox, and print their ids."""
    if name and count > 1:
        context.fail("--name is for one copy; leave it out with --count")
    options: ForkOptions = {
        "labels": values.parse_pairs(label),
        "env": environment.collect_env(env_file, env),
        "ttl_seconds": ttl,
        "hard_ttl_seconds": hard_ttl,
        "memory": memory,
    }
    with session.sandbox(sandbox) as box, interrupts.defer_signals():  # always print the new ids
        for copy in box.forks(count, **options) if count > 1 else [box.fork(name, **options)]:
            printing.result(copy.info, as_json, copy.id)


@snapshots.command()
@with_options(metadata_options)
def create(
    naming: "Naming",
    sandbox: SandboxRef,
    name: NewName = None,
    memory: Annotated[
        bool, typer.Option("--memory", help="Also copy the running processes. Needs gVisor.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Take a snapshot of a sandbox's disk, and print its id. Use it with `sandlot create --snapshot`."""
    with session.sandbox(sandbox) as box:
        snapshot = box.snapshot(name, memory=memory, **naming)
    printing.result(snapshot, as_json, snapshot.id)


@snapshots.command()
def restore(sandbox: SandboxRef, snapshot: Ref, as_json: Json = False) -> None:
    """Replace a sandbox's disk with a snapshot. Its processes end, and later changes are lost."""
    with session.sandbox(sandbox) as box:
        info = box.restore(snapshot)
    printing.result(info, as_json, info.name, info.state)


@snapshots.command()
def ls(
    sandbox: Annotated[str | None, typer.Argument(help="Only this sandbox's snapshots.")] = None,
    as_json: Json = False,
) -> None:
    """List snapshots, newest first."""
    with session.client() as client:
        print_snapshots(client.snapshots.list(sandbox=sandbox), as_json)


def print_snapshots(found: "Sequence[Snapshot | VolumeSnapshot]", as_json: bool) -> None:
    printing.table(
        found,
        as_json,
        name="name",
        size=lambda snapshot: printing.format_size(snapshot.size_bytes),
        created="created_at",
        id="id",
        description="description",
    )


@snapshots.command()
def get(snapshot: Ref, as_json: Json = False) -> None:
    """Show a snapshot."""
    with session.client() as client:
        printing.result(client.snapshots.get(snapshot), as_json)


@snapshots.command()
def rm(
    names: Annotated[list[str], typer.Argument(metavar="SNAPSHOT", help="The snapshots' names or ids.")],
) -> None:
    """Delete snapshots. Sandboxes created from them are not affected."""
    with session.client() as client:
        for_each(names, client.snapshots.delete)

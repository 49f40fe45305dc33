"""Commands for volumes, their snapshots and files, and mounts."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import printing, session, stdio, values
from sandlot.cli.errors import for_each
from sandlot.cli.shared_options import with_options
from sandlot.cli.snapshots import metadata_options, print_snapshots
from sandlot.cli.values import Json, NewName, Ref, SandboxRef

if TYPE_CHECKING:
    from sandlot.sdk.snapshots import Naming
    from sandlot.sdk.volumes import MountOptions

app = typer.Typer()
volumes = values.add_group(
    app, "volumes", "Create and mount volumes, which are file systems that outlive sandboxes."
)
files = values.add_group(volumes, "files", "Read and write a volume's files without a sandbox.")
snapshots = values.add_group(volumes, "snapshots", "Take, list and restore copies of a volume.")

MOUNT_SYNTAX = "VOLUME:PATH[:ro]"
_MOUNT_KEYS = {"src": "source", "dst": "target", "destination": "target", "ro": "readonly"}
_READ_ONLY = {"": "ro", "true": "ro", "1": "ro", "false": "rw", "0": "rw"}
_Path = Annotated[str, typer.Argument(help="The path from the volume's root.")]


def parse_mount(text: str) -> "MountOptions":
    """Parse a mount. A source that starts with a slash, dot or tilde is a directory on the server's host."""
    if not (match := re.fullmatch(r"([^:]+):(/[^:]*)(?::(ro|rw))?", _to_short_form(text))):
        raise typer.BadParameter(f"write a mount as {MOUNT_SYNTAX}, with a PATH that starts with /")
    source, path, access = match.groups()
    if re.match(r"(\.\.?|~)(/|$)", source):
        source = os.path.abspath(os.path.expanduser(source))
    mount: MountOptions = {"path": path, "read_only": access == "ro"}
    mount["host_path" if source.startswith("/") else "volume"] = source
    return mount


def _to_short_form(text: str) -> str:
    """Docker also takes `type=bind,source=/a,target=/b,readonly`."""
    if ":/" in text or "=" not in text:
        return text
    fields = {
        _MOUNT_KEYS.get(key, key): value for key, _, value in (it.partition("=") for it in text.split(","))
    }
    kind, read_only = fields.pop("type", "volume"), fields.pop("readonly", "false")
    if kind not in ("bind", "volume") or fields.keys() != {"source", "target"} or read_only not in _READ_ONLY:
        raise typer.BadParameter(
            f"write a mount as {MOUNT_SYNTAX}, or type=bind|volume,source=...,target=...[,readonly]"
        )
    source = os.path.abspath(fields["source"]) if kind == "bind" else fields["source"]
    return f"{source}:{fields['target']}:{_READ_ONLY[read_only]}"


@volumes.command()
@with_options(metadata_options)
def create(
    naming: "Naming",
    name: NewName = None,
    size: Annotated[
        float | None,
        values.gibibytes("The capacity, such as 10GiB. Default: the server's default_volume_gb."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Create an empty volume, and print its id."""
    with session.client() as client:
        volume = client.volumes.create(name, size_gb=size, **naming)
    printing.result(volume, as_json, volume.id)


@volumes.command()
def ls(as_json: Json = False) -> None:
    """List volumes, newest first."""
    with session.client() as client:
        found = client.volumes.list()
    printing.table(
        found,
        as_json,
        name="name",
        size=lambda volume: printing.format_size(volume.size_gb * 2**30),
        created="created_at",
        id="id",
        description="description",
    )


@volumes.command()
def get(volume: Ref, as_json: Json = False) -> None:
    """Show a volume."""
    with session.client() as client:
        printing.result(client.volumes.get(volume), as_json)


@volumes.command()
@with_options(metadata_options)
def fork(naming: "Naming", volume: Ref, name: NewName = None, as_json: Json = False) -> None:
    """Create a copy of a volume, and print its id."""
    with session.client() as client:
        copy = client.volumes.fork(volume, name, **naming)
    printing.result(copy, as_json, copy.id)


@volumes.command()
def rm(
    names: Annotated[list[str], typer.Argument(metavar="VOLUME", help="The volumes' names or ids.")],
) -> None:
    """Delete volumes and their snapshots."""
    with session.client() as client:
        for_each(names, client.volumes.delete)


@volumes.command()
def mount(
    sandbox: SandboxRef,
    what: Annotated[
        str,
        typer.Argument(
            metavar=MOUNT_SYNTAX,
            help="The volume or host directory, and where to mount it. :ro makes it read-only.",
        ),
    ],
    as_json: Json = False,
) -> None:
    """Mount a volume in a sandbox, now and at every start."""
    options = parse_mount(what)
    with session.sandbox(sandbox) as box:
        mounted = box.mount(**options)
    printing.result(mounted, as_json, mounted.path, "mounted")


@volumes.command()
def unmount(
    sandbox: SandboxRef, path: Annotated[str, typer.Argument(help="The mount's path in the sandbox.")]
) -> None:
    """Remove a mount from a sandbox."""
    with session.sandbox(sandbox) as box:
        box.unmount(path)


@files.command("ls")
def list_files(volume: Ref, path: _Path = "/", as_json: Json = False) -> None:
    """List a directory."""
    with session.client() as client:
        found = client.volumes.files(volume).list(path)
    printing.table(found, as_json, name="name", type="type", size="size", mode="mode", modified="modified_at")


@files.command()
def cat(volume: Ref, path: _Path) -> None:
    """Write a file to stdout."""
    with session.client() as client, client.volumes.files(volume).stream(path) as content:
        for data in content:
            stdio.write(sys.stdout, data)


@files.command()
def put(
    volume: Ref,
    path: _Path,
    source: Annotated[Path, typer.Argument(help="A local file, or - for stdin.")],
    user: values.User = None,
) -> None:
    """Write a file, creating its parent directories."""
    with session.client() as client:
        if str(source) == "-":
            client.volumes.files(volume).write(path, stdio.read_chunks(), user=user)
        else:
            with source.open("rb") as file:
                client.volumes.files(volume).write(path, file, user=user)


@files.command("rm")
def remove_file(
    volume: Ref,
    path: _Path,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="Also remove a directory's contents.")
    ] = False,
) -> None:
    """Remove a file or a directory."""
    with session.client() as client:
        client.volumes.files(volume).remove(path, recursive=recursive)


@snapshots.command("create")
@with_options(metadata_options)
def take_snapshot(naming: "Naming", volume: Ref, name: NewName = None, as_json: Json = False) -> None:
    """Take a snapshot of a volume, and print its id. The volume may be mounted."""
    with session.client() as client:
        snapshot = client.volumes.snapshots(volume).create(name, **naming)
    printing.result(snapshot, as_json, snapshot.id)


@snapshots.command("ls")
def list_snapshots(volume: Ref, as_json: Json = False) -> None:
    """List a volume's snapshots."""
    with session.client() as client:
        print_snapshots(client.volumes.snapshots(volume).list(), as_json)


@snapshots.command()
def restore(volume: Ref, snapshot: Ref) -> None:
    """Replace a volume's files with a snapshot. First stop the sandboxes that mount it."""
    with session.client() as client:
        client.volumes.snapshots(volume).restore(snapshot)


@snapshots.command("rm")
def delete_snapshots(
    volume: Ref,
    names: Annotated[list[str], typer.Argument(metavar="SNAPSHOT", help="The snapshots' names or ids.")],
) -> None:
    """Delete snapshots of a volume."""
    with session.client() as client:
        for_each(names, client.volumes.snapshots(volume).delete)

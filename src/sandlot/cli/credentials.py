"""Commands for stored credentials."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from sandlot.cli import environment, printing, secret, session, values
from sandlot.cli.errors import CliError, for_each
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json

if TYPE_CHECKING:
    from sandlot import Credential
    from sandlot.sdk.credentials import CredentialChanges, CredentialOptions

app = typer.Typer()
credentials = values.add_group(
    app, "credentials", "Store secrets on the server, and provide them to sandboxes by name."
)

_FromFile = Annotated[Path | None, Option(metavar="FILE", help="Read the secret from this file.")]
_FromEnv = Annotated[
    str | None, Option(metavar="VARIABLE", help="Read the secret from this environment variable.")
]
_Variables = Annotated[
    list[Path] | None,
    Option(
        "--env-file", metavar="FILE", help="Store the variables in this file of NAME=value lines. Repeatable."
    ),
]


def _metadata_options(
    username: Annotated[
        str | None, Option(help="The user name for a registry or git host. It is not secret.")
    ] = None,
    label: values.Labels = None,
    expires: Annotated[float | None, values.duration("Expire this long from now. 0 means never.")] = None,
) -> "CredentialChanges":
    metadata: CredentialChanges = {
        "username": username,
        "labels": values.parse_pairs(label) if label else None,
    }
    if expires is not None:
        metadata["expires_at"] = datetime.now(UTC) + timedelta(seconds=expires) if expires else 0
    return metadata


def _delivery_options(
    variable: Annotated[
        str | None, Option(metavar="NAME", help="Provide the secret in this environment variable.")
    ] = None,
    file: Annotated[
        str | None, Option(metavar="PATH", help="Provide the secret as this file, such as ~/.netrc.")
    ] = None,
    file_owner: Annotated[
        str | None, Option(metavar="USER", help="The file's owner. Default: the sandbox's user.")
    ] = None,
    file_mode: Annotated[str | None, Option(metavar="MODE", help="The file's mode. Default: 0600.")] = None,
    header_host: Annotated[
        str | None,
        Option(metavar="HOST", help="Add the secret to requests to this host. It never enters the sandbox."),
    ] = None,
    header_name: Annotated[
        str | None, Option(metavar="NAME", help="The header's name. Default: Authorization.")
    ] = None,
    header_format: Annotated[
        str | None, Option(metavar="TEXT", help="The header's value. Default: 'Bearer {value}'.")
    ] = None,
) -> "CredentialOptions":
    return {
        "variable": variable,
        "file": values.dependent_options("--file", path=file, owner=file_owner, mode=file_mode),
        "header": values.dependent_options(
            "--header-host", host=header_host, name=header_name, format=header_format
        ),
    }


@credentials.command()
@with_options(_metadata_options)
@with_options(_delivery_options)
def create(
    delivery: "CredentialOptions",
    metadata: "CredentialChanges",
    name: Annotated[str, typer.Argument(help="The credential's name.")],
    from_file: _FromFile = None,
    from_env: _FromEnv = None,
    env_file: _Variables = None,
    as_json: Json = False,
) -> None:
    """Store a secret, read from a prompt, stdin, a file or a variable.

    A one-line secret loses its trailing newline, unless it is provided with --file. Without --variable,
    --file or --header-host, the credential is only a login for a registry or a clone.
    """
    options: CredentialOptions = {
        **delivery,
        **metadata,
        "variables": environment.collect_env(env_file, None),
    }
    if not env_file or from_file or from_env or any(delivery.values()):
        options["value"] = secret.read("the secret", from_file, from_env, exact=bool(delivery["file"]))
    with session.client() as client:
        created = client.credentials.create(name, **options)
    printing.result(created, as_json, created.id)


@credentials.command()
def rotate(
    credential: values.Ref,
    from_file: _FromFile = None,
    from_env: _FromEnv = None,
    env_file: _Variables = None,
    force: Annotated[
        bool, Option("--force", help="Allow the new set of secrets to be smaller than the old one.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Replace all of a credential's secrets, including in running sandboxes."""
    has_value = bool(not env_file or from_file or from_env)
    changes: CredentialChanges = {"variables": environment.collect_env(env_file, None)}
    with session.client() as client:
        old = client.credentials.get(credential)
        missing = set(old.variables) - set(changes["variables"] or ())
        # One variable may hold `value`. A credential without variables has only a value.
        if not force and (len(missing) > has_value or not (old.variables or has_value)):
            raise CliError(
                f"this would drop a secret of {old.name}, which has "
                f"{printing.format_value(_delivery_methods(old))}. Give them all, "
                "with --env-file and --from-file or --from-env, or add --force."
            )
        if has_value:
            changes["value"] = secret.read("the secret", from_file, from_env, exact=bool(old.file))
        new = client.credentials.update(old.id, **changes)
    if lost := sorted(set(old.variables) - set(new.variables)):
        printing.notice(f"it no longer sets {', '.join(lost)}")
    printing.result(new, as_json, new.name, "version", new.version)


@credentials.command()
@with_options(_metadata_options)
def update(metadata: "CredentialChanges", credential: values.Ref, as_json: Json = False) -> None:
    """Change a credential's username, labels or expiry."""
    with session.client() as client:
        printing.result(client.credentials.update(credential, **metadata), as_json)


@credentials.command()
def ls(as_json: Json = False) -> None:
    """List the credentials. No value is ever shown."""
    with session.client() as client:
        found = client.credentials.list()
    printing.table(
        found,
        as_json,
        name="name",
        given_as=_delivery_methods,
        version="version",
        expires="expires_at",
        id="id",
    )


def _delivery_methods(credential: "Credential") -> list[str]:
    methods = [f"${name}" for name in credential.variables]
    if credential.file:
        methods.append(credential.file.path)
    if credential.header:
        methods.append(f"{credential.header.name} for {credential.header.host}")
    return methods or ["a login"]


@credentials.command()
def get(credential: values.Ref, as_json: Json = False) -> None:
    """Show a credential, without its value."""
    with session.client() as client:
        printing.result(client.credentials.get(credential), as_json)


@credentials.command()
def rm(
    names: Annotated[list[str], typer.Argument(metavar="CREDENTIAL", help="The credentials' names or ids.")],
) -> None:
    """Delete credentials. Sandboxes that use them lose them and keep running."""
    with session.client() as client:
        for_each(names, client.credentials.delete)

"""The options for a new sandbox's source, mounts, credentials, repositories and scripts."""

from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from typer import Option

from sandlot.cli import values
from sandlot.cli.images import registry_login
from sandlot.cli.shared_options import with_options
from sandlot.cli.volumes import MOUNT_SYNTAX, parse_mount

if TYPE_CHECKING:
    from sandlot import CreateOptions
    from sandlot.sdk.images import RegistryLogin
    from sandlot.sdk.provisioning import RepositoryOptions

_TEXT_KEYS = ("destination", "credential", "branch", "tag", "commit")


def _parse_repository(text: str) -> "RepositoryOptions":
    url, *settings = text.split(",")
    found: dict[str, Any] = {"url": url}
    for setting in settings:
        name, _, value = setting.partition("=")
        if name in _TEXT_KEYS and value:
            found[name] = value
        elif name == "depth" and value.isdecimal():
            found[name] = int(value)
        elif name == "sparse" and value:
            found.setdefault("sparse_paths", []).append(value)
        elif setting == "submodules":
            found[name] = True
        else:
            known = ", ".join(f"{word}=" for word in (*_TEXT_KEYS, "depth", "sparse"))
            raise typer.BadParameter(f"the valid settings are {known} and submodules", param_hint="--repo")
    return cast("RepositoryOptions", found)


@with_options(registry_login)
def source_options(
    login: "RegistryLogin | None",
    template: Annotated[str | None, Option(help="The template to start from. Default: base.")] = None,
    image: Annotated[
        str | None, Option(help="Start from this OCI image instead, such as python:3.12-slim.")
    ] = None,
    snapshot: Annotated[str | None, Option(help="Start from this snapshot instead.")] = None,
    main: values.Main = None,
    mount: Annotated[
        list[str] | None,
        Option(
            "--mount",
            "--volume",
            "-v",
            metavar=MOUNT_SYNTAX,
            help="Mount an existing volume. A source that starts with /, ./ or ~/ is a directory on the "
            "server's host, which the operator must allow. Repeatable.",
        ),
    ] = None,
    credential: values.Credentials = None,
    repo: Annotated[
        list[str] | None,
        Option(
            metavar="URL[,NAME=VALUE]...",
            help="Clone a git repository, such as URL,branch=dev,depth=1. The settings are branch=, tag=, "
            "commit=, depth=, destination=, credential=, sparse= (repeatable) and submodules. "
            "Repeatable.",
        ),
    ] = None,
    script: Annotated[
        list[str] | None,
        Option(
            metavar="LINE", help="Run this script after the clones. @FILE reads it from a file. Repeatable."
        ),
    ] = None,
    provisioning_timeout: Annotated[
        float | None, values.duration("The time limit for all clones and scripts. Default: 10m.")
    ] = None,
) -> "CreateOptions":
    return {
        "template": template,
        "image": image,
        "registry": login,
        "snapshot": snapshot,
        "main": values.split_command(main, "--main"),
        "mounts": [parse_mount(each) for each in mount or ()],
        "credentials": credential,
        "repositories": [_parse_repository(each) for each in repo or ()],
        "scripts": [values.text_or_file(each) for each in script or ()],
        "provisioning_timeout_seconds": provisioning_timeout,
    }

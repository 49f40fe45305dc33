"""The options that describe a template's build."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from sandlot.cli import environment, values
from sandlot.cli.images import registry_login
from sandlot.cli.network import PolicyName, network_options, parse_headers
from sandlot.cli.shared_options import with_options

if TYPE_CHECKING:
    from sandlot.sdk.images import RegistryLogin
    from sandlot.sdk.network import NetworkOptions
    from sandlot.sdk.templates import BuildOptions, TemplateChanges


def template_changes(
    pool: Annotated[int | None, Option(metavar="N", help="Keep this many sandboxes warm.")] = None,
    description: values.Description = None,
    label: values.Labels = None,
) -> "TemplateChanges":
    return {
        "pool_size": pool,
        "description": description,
        "labels": values.parse_pairs(label) if label else None,
    }


def _build_network(
    build_egress: Annotated[
        Literal["allow", "deny"] | None, Option(help="Like --egress, for the build steps.")
    ] = None,
    build_allow: Annotated[
        list[str] | None, Option(metavar="RULE", help="Like --allow, for the build steps.")
    ] = None,
    build_header: Annotated[
        list[str] | None, Option(metavar="@FILE", help="Like --header, for the build steps.")
    ] = None,
) -> "NetworkOptions":
    return {"default": build_egress, "allow": build_allow, "headers": parse_headers(build_header)}


@with_options(_build_network)
@with_options(network_options)
@with_options(registry_login)
@with_options(template_changes)
def build_options(
    changes: "TemplateChanges",
    login: "RegistryLogin | None",
    network: "NetworkOptions",
    build_network: "NetworkOptions",
    image: Annotated[str | None, Option(help="Start from this OCI image instead of a Dockerfile.")] = None,
    template: Annotated[
        str | None, Option(help="Start from this template, such as base, instead of a Dockerfile.")
    ] = None,
    run: Annotated[
        list[str] | None, Option(metavar="LINE", help="Add a step that runs this shell command. Repeatable.")
    ] = None,
    build_arg: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[=VALUE]",
            help="Set a Dockerfile ARG. It is stored, so do not pass secrets. Repeatable.",
        ),
    ] = None,
    tag: Annotated[
        list[str] | None, Option("--tag", "-t", help="Tag the build. Default: `default`. Repeatable.")
    ] = None,
    no_cache: Annotated[bool, Option("--no-cache", help="Do not use cached steps.")] = False,
    start: Annotated[
        str | None, Option(metavar="LINE", help="A shell command to run in the background at each start.")
    ] = None,
    ready: Annotated[
        str | None, Option(metavar="LINE", help="A start waits until this shell command succeeds.")
    ] = None,
    ready_port: Annotated[
        int | None, Option(metavar="PORT", help="A start waits until this port accepts connections.")
    ] = None,
    ready_timeout: Annotated[
        float | None, values.duration("The time limit for --ready and --ready-port. Default: 60s.")
    ] = None,
    main: values.Main = None,
    cpu: values.Cpu = None,
    memory: values.Memory = None,
    shm: values.Shm = None,
    disk: values.Disk = None,
    max_processes: values.MaxProcesses = None,
    policy: PolicyName = None,
) -> "BuildOptions":
    return {
        **changes,
        "image": image,
        "registry": login,
        "template": template,
        "steps": [{"run": line} for line in run or ()],
        "build_args": environment.collect_env(None, build_arg, "--build-arg"),
        "tags": tag,
        "force": no_cache,
        "start": start,
        "ready": ready,
        "ready_port": ready_port,
        "ready_timeout_seconds": ready_timeout,
        "main": values.split_command(main, "--main"),
        "cpu": cpu,
        "memory_mb": memory,
        "shm_mb": shm,
        "disk_gb": disk,
        "max_processes": max_processes,
        "policy": policy,
        "network": network if any(network.values()) else None,
        "build_network": build_network if any(build_network.values()) else None,
    }

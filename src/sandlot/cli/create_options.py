"""The options that describe a new sandbox, which `create` and `run` share."""

from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from sandlot.cli import environment, values
from sandlot.cli.network import PolicyName, network_options
from sandlot.cli.ports import preview_options
from sandlot.cli.provisioning import source_options
from sandlot.cli.shared_options import with_options

if TYPE_CHECKING:
    from sandlot import CreateOptions
    from sandlot.sdk.network import NetworkOptions
    from sandlot.sdk.ports import PreviewOptions


@with_options(network_options)
@with_options(preview_options)
@with_options(source_options)
def _create_options(
    source: "CreateOptions",
    previews: "PreviewOptions",
    network: "NetworkOptions",
    name: Annotated[
        str | None, Option(help="The sandbox's name: lowercase letters, digits and hyphens.")
    ] = None,
    persistent: Annotated[
        bool, Option("--persistent", help="Create a persistent sandbox, which has no default hard TTL.")
    ] = False,
    label: values.Labels = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    user: values.User = None,
    workdir: Annotated[
        str | None,
        Option(
            "--workdir", "-w", help="The default working directory. In the base template it is /workspace."
        ),
    ] = None,
    cpu: values.Cpu = None,
    memory: values.Memory = None,
    memory_high: Annotated[
        int | None, values.mebibytes("Throttle the sandbox above this much memory. Needs cgroup v2.")
    ] = None,
    shm: values.Shm = None,
    disk: values.Disk = None,
    max_processes: values.MaxProcesses = None,
    idle: values.Idle = None,
    ttl: values.Ttl = None,
    hard_ttl: values.HardTtl = None,
    auto_resume: values.AutoResume = None,
    external_user: Annotated[str, Option(metavar="ID", help="Your own id for the user that it is for.")] = "",
    external_project: Annotated[str, Option(metavar="ID", help="Your own id for its project.")] = "",
    external_workspace: Annotated[str, Option(metavar="ID", help="Your own id for its workspace.")] = "",
    policy: PolicyName = None,
    docker_network: Annotated[
        str,
        Option(
            "--network",
            "--net",
            metavar="none",
            help="`none` is the same as --egress deny. `bridge` is the default.",
        ),
    ] = "bridge",
    keep_failed: Annotated[
        bool,
        Option(
            "--keep-failed",
            help="Keep a sandbox that fails to start, for `sandlot logs` and `sandlot start`.",
        ),
    ] = False,
) -> "CreateOptions":
    if docker_network == "none":
        if policy or network.get("allow") or network.get("default") == "allow":
            raise BadParameter(
                "it allows nothing. Use --egress deny with --allow", param_hint="--network none"
            )
        network["default"] = "deny"
    elif docker_network not in ("bridge", "default"):
        advice = "write none or bridge. A sandbox shares no network: publish ports with -p, and see --allow"
        raise BadParameter(advice, param_hint="--network")
    return {
        **source,
        "name": name,
        "tier": "persistent" if persistent else None,
        "labels": values.parse_pairs(label),
        "env": environment.collect_env(env_file, env),
        "user": user,
        "workdir": workdir,
        "cpu": cpu,
        "memory_mb": memory,
        "memory_high": None if memory_high is None else f"{memory_high}Mi",
        "shm_mb": shm,
        "disk_gb": disk,
        "max_processes": max_processes,
        "auto_stop_minutes": idle and idle / 60,
        "ttl_seconds": ttl,
        "hard_ttl_seconds": hard_ttl,
        "auto_resume": auto_resume,
        "policy": policy,
        "keep_failed": keep_failed,
        "network": network,
        "previews": previews,
        "external": {
            "user_id": external_user,
            "project_id": external_project,
            "workspace_id": external_workspace,
        },
    }


with_create_options = with_options(_create_options)

"""The options that describe a new sandbox, which `create` and `run` share."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from sandlot.cli import environment, values
from sandlot.cli.network import PolicyName, network_options
from sandlot.cli.ports import preview_options
from sandlot.cli.splicing import options_of

if TYPE_CHECKING:
    from sandlot import CreateOptions
    from sandlot.sdk.network import NetworkOptions
    from sandlot.sdk.ports import PreviewOptions


@options_of(network_options)
@options_of(preview_options)
def _order(
    previews: "PreviewOptions",
    network: "NetworkOptions",
    name: Annotated[str | None, Option(help="Lowercase letters, digits and hyphens.")] = None,
    template: Annotated[str | None, Option(help="What it starts from; by default base.")] = None,
    persistent: Annotated[bool, Option("--persistent", help="With no deadline of deletion.")] = False,
    label: values.Labels = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    user: values.User = None,
    workdir: Annotated[str | None, Option("--workdir", "-w", help="By default /workspace.")] = None,
    cpu: Annotated[float | None, values.cpus("Such as 2, 0.5 or 500m.")] = None,
    memory: Annotated[int | None, values.mebibytes("Such as 512MiB or 2GiB.")] = None,
    memory_high: Annotated[int | None, values.mebibytes("Throttle it above this much memory.")] = None,
    disk: Annotated[float | None, values.gibibytes("Such as 10GiB.")] = None,
    max_processes: Annotated[int | None, Option(help="Threads count too.")] = None,
    idle: values.Idle = None,
    ttl: values.Ttl = None,
    hard_ttl: values.HardTtl = None,
    auto_resume: values.AutoResume = None,
    external_user: Annotated[str, Option(metavar="ID", help="Which of your own users it is for.")] = "",
    external_project: Annotated[str, Option(metavar="ID", help="Which of your projects.")] = "",
    external_workspace: Annotated[str, Option(metavar="ID", help="Which of your workspaces.")] = "",
    policy: PolicyName = None,
) -> "CreateOptions":
    return {
        "name": name,
        "template": template,
        "tier": "persistent" if persistent else None,
        "labels": values.pairs(label),
        "env": environment.gather(env_file, env),
        "user": user,
        "workdir": workdir,
        "cpu": cpu,
        "memory_mb": memory,
        "memory_high": None if memory_high is None else f"{memory_high}Mi",
        "disk_gb": disk,
        "max_processes": max_processes,
        "auto_stop_minutes": idle and idle / 60,
        "ttl_seconds": ttl,
        "hard_ttl_seconds": hard_ttl,
        "auto_resume": auto_resume,
        "policy": policy,
        "network": network,
        "previews": previews,
        "external": {
            "user_id": external_user,
            "project_id": external_project,
            "workspace_id": external_workspace,
        },
    }


ordering = options_of(_order)

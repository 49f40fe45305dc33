"""Settings for sandboxes that run as Kubernetes Pods."""

import re
from collections.abc import Callable
from ipaddress import ip_address, ip_network
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sandlot.model.errors import Invalid
from sandlot.model.images import ImageReference
from sandlot.settings.values import Count, Gibibytes, Percent, Seconds, SettingsGroup, StringList, setting

_NAME = r"[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?"
_VALUE = r"[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?"
_KEY = rf"({_NAME}/)?{_VALUE}"


def _pattern_validator(pattern: str, wanted: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"{text[:80]!a} is not {wanted}")
        return text

    return check


def _validate_each(check: Callable[[str], object]) -> AfterValidator:
    return AfterValidator(lambda texts: tuple(str(check(text)) for text in texts))


def _validate_image(text: str) -> str:
    try:
        ImageReference.parse(text)
    except Invalid as error:
        raise ValueError(error.message) from None
    return text


def _validate_template(text: str) -> str:
    _pattern_validator(r"[^=]+=.+", "a template and its image; write one like codex=ghcr.io/acme/codex:1")(
        text
    )
    _validate_image(text.partition("=")[2])
    return text


_validate_name = _pattern_validator(_NAME, "the name of a Kubernetes object")
_validate_label = _pattern_validator(
    rf"{_KEY}=({_VALUE})?", "a label; write one like kubernetes.io/arch=amd64"
)
_validate_toleration = _pattern_validator(
    rf"{_KEY}(={_VALUE})?(:(NoSchedule|PreferNoSchedule|NoExecute))?",
    "a toleration; write one like sandboxes, or dedicated=sandboxes:NoSchedule",
)
_Name = Annotated[str, AfterValidator(_validate_name)]
_Image = Annotated[str, AfterValidator(_validate_image)]


class PodSettings(SettingsGroup):
    """Kubernetes Pods.

    A running sandbox keeps its Pod when one of these settings changes, until it is stopped.
    """

    pod_kit_image: _Image | None = setting(
        None,
        "The image that contains the agent and its Python interpreter.",
        default_text="none; it is required on Kubernetes",
    )
    pod_base_image: _Image | None = setting(
        None,
        "The image of the `base` template. It must have the account `user` and the directory `/workspace`.",
        default_text="none; it is required on Kubernetes",
    )
    pod_templates: Annotated[StringList, _validate_each(_validate_template)] = setting(
        (),
        "The images of the built-in templates, each as `TEMPLATE=IMAGE`, such as "
        "`code-interpreter=ghcr.io/acme/interpreter:1`.",
    )
    pod_pull_policy: Literal["Always", "IfNotPresent"] = setting(
        "Always",
        "The image pull policy for a tenant's first use of an image, and for every start from a tag. With "
        "`IfNotPresent`, a tenant can run any image that is already on a node, without that image's registry "
        "credentials.",
    )
    pod_pull_secrets: Annotated[StringList, _validate_each(_validate_name)] = setting(
        (),
        "The names of image pull Secrets to add to every Pod. Every tenant can run the images that they give "
        "access to.",
    )
    pod_security: Literal["baseline", "restricted"] = setting(
        "baseline",
        "The Pod Security Standard that sandbox Pods meet. With `baseline`, commands can run as any user, "
        "and `sudo` works. With `restricted`, they run only as `pod_user`.",
    )
    pod_user: Annotated[Count, Field(ge=1, le=65535)] = setting(
        1000, "The user ID and group ID of every process when `pod_security` is `restricted`."
    )
    pod_runtime_class: _Name | None = setting(
        None,
        "The RuntimeClass of sandbox Pods, such as `gvisor` or `kata`. Set one if you run untrusted code.",
    )
    pod_storage_class: _Name | None = setting(
        None, "The StorageClass of the sandboxes' disks.", default_text="the cluster's default StorageClass"
    )
    pod_snapshot_class: _Name | None = setting(
        None,
        "The VolumeSnapshotClass for snapshots. Without one, a snapshot is made by copying the disk's files.",
    )
    pod_node_selector: Annotated[StringList, _validate_each(_validate_label)] = setting(
        (), "The node labels that sandbox Pods require, such as `kubernetes.io/arch=amd64`."
    )
    pod_tolerations: Annotated[StringList, _validate_each(_validate_toleration)] = setting(
        (), "The tolerations of sandbox Pods, each as `key`, `key=value` or `key=value:NoSchedule`."
    )
    pod_ephemeral_gb: Gibibytes = setting(
        4,
        "The ephemeral storage limit of a Pod: how much a sandbox can write outside its disk before the node "
        "evicts it.",
    )
    pod_cpu_request_percent: Annotated[Percent, Field(gt=0)] = setting(
        10, "A Pod's CPU request, as a percentage of the sandbox's CPU limit."
    )
    pod_memory_request_percent: Annotated[Percent, Field(gt=0)] = setting(
        50, "A Pod's memory request, as a percentage of the sandbox's memory limit."
    )
    pod_start_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        600, "The time limit for starting a Pod, including the image pull."
    )
    pod_schedule_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        60, "How long a Pod can wait for a node or a volume. Raise it if an autoscaler adds nodes."
    )
    pod_network_policy: Literal["required", "unenforced"] = setting(
        "required",
        "With `required`, a sandbox fails to start if the cluster does not enforce NetworkPolicies. "
        "`unenforced` runs on a CNI plugin that ignores them. Sandboxes can then reach each other, the "
        "cluster and the cloud's metadata service, and only the default egress policy is accepted.",
    )
    pod_replica_labels: Annotated[StringList, _validate_each(_validate_label), Field(min_length=1)] = setting(
        (
            "app.kubernetes.io/name=sandlot",
            "app.kubernetes.io/component=server",
        ),
        "The labels of the Pods that may connect to the sandboxes' agents. The default matches the Helm "
        "chart's server Pods.",
    )
    pod_witness_port: Annotated[Count, Field(le=65535)] = setting(
        0,
        "The replica's port for the NetworkPolicy probe: a new Pod must fail to connect to it. No "
        "NetworkPolicy on the replicas may block this port. 0 picks any free port. The Helm chart sets 7072.",
    )
    pod_replica_ranges: Annotated[StringList, _validate_each(ip_network)] = setting(
        (),
        "The CIDR ranges that may also connect to the sandboxes' agents. Use it for a server outside the "
        "cluster.",
    )
    pod_dns: Annotated[StringList, _validate_each(ip_address), Field(max_length=3)] = setting(
        (), "The IP addresses of the name servers for sandboxes.", default_text="the cluster's DNS"
    )

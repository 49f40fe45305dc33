"""Sandboxes as Pods."""

import re
from collections.abc import Callable
from ipaddress import ip_address, ip_network
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sandlot.model.errors import Invalid
from sandlot.model.images import ImageReference
from sandlot.settings.values import Count, Gibibytes, Percent, Seconds, SettingsGroup, StringList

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
    """docs/concepts/kubernetes-sandboxes.md says what each one does."""

    pod_kit_image: _Image | None = None
    pod_base_image: _Image | None = None
    pod_templates: Annotated[StringList, _validate_each(_validate_template)] = ()
    pod_pull_policy: Literal["Always", "IfNotPresent"] = "Always"
    pod_pull_secrets: Annotated[StringList, _validate_each(_validate_name)] = ()

    pod_security: Literal["baseline", "restricted"] = "baseline"
    pod_user: Annotated[Count, Field(ge=1, le=65535)] = 1000
    pod_runtime_class: _Name | None = None
    pod_storage_class: _Name | None = None
    pod_snapshot_class: _Name | None = None
    pod_node_selector: Annotated[StringList, _validate_each(_validate_label)] = ()
    pod_tolerations: Annotated[StringList, _validate_each(_validate_toleration)] = ()

    pod_ephemeral_gb: Gibibytes = 4
    pod_cpu_request_percent: Annotated[Percent, Field(gt=0)] = 10
    pod_memory_request_percent: Annotated[Percent, Field(gt=0)] = 50
    pod_start_timeout: Annotated[Seconds, Field(gt=0)] = 600
    pod_schedule_timeout: Annotated[Seconds, Field(gt=0)] = 60

    pod_network_policy: Literal["required", "unenforced"] = "required"
    pod_replica_labels: Annotated[StringList, _validate_each(_validate_label), Field(min_length=1)] = (
        "app.kubernetes.io/name=sandlot",
        "app.kubernetes.io/component=server",
    )
    pod_witness_port: Annotated[Count, Field(le=65535)] = 0
    pod_replica_ranges: Annotated[StringList, _validate_each(ip_network)] = ()
    pod_dns: Annotated[StringList, _validate_each(ip_address), Field(max_length=3)] = ()

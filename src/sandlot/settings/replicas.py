"""Settings for several servers that share one store."""

import re
from ipaddress import ip_address
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sandlot.settings.values import Seconds, SettingsGroup, setting


def _validate_host(text: str) -> str:
    try:
        return str(ip_address(text))
    except ValueError:
        if re.fullmatch(r"[A-Za-z]([-.A-Za-z0-9]{0,251}[A-Za-z0-9])?", text):
            return text
    raise ValueError(
        f"{text[:64]!a} is not an IP address or a host name; write one like 10.1.2.3, with no port"
    )


class ReplicaSettings(SettingsGroup):
    """Backend and replicas."""

    backend: Literal["local", "kubernetes"] = setting(
        "local", "Where sandboxes run and records are stored: on this host, or in a Kubernetes cluster."
    )
    replica_listen: str = setting(
        "0.0.0.0:7071", "The `HOST:PORT` on which this replica accepts requests from the other replicas."
    )
    replica_address: Annotated[str, AfterValidator(_validate_host)] | None = setting(
        None,
        "The address that the other replicas use to reach this one, normally its Pod IP.",
        default_text="the host of `replica_listen`",
    )
    replica_lease: Annotated[Seconds, Field(ge=2, le=600)] = setting(
        15, "How long a replica can fail to renew its lease before the others take over its work."
    )
    replica_drain: Seconds = setting(
        20, "How long requests in progress can continue after the replica receives SIGTERM."
    )

"""Several servers on one store."""

import re
from ipaddress import ip_address
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sandlot.settings.values import Seconds, SettingsGroup


def _validate_host(text: str) -> str:
    try:
        return str(ip_address(text))
    except ValueError:
        if re.fullmatch(r"[A-Za-z]([-.A-Za-z0-9]{0,251}[A-Za-z0-9])?", text):
            return text
    raise ValueError(f"{text[:64]!a} is not an address or a name; write one like 10.1.2.3, with no port")


class ReplicaSettings(SettingsGroup):
    """docs/concepts/kubernetes-replicas.md says what each one does."""

    backend: Literal["local", "kubernetes"] = "local"
    replica_listen: str = "0.0.0.0:7071"
    replica_address: Annotated[str, AfterValidator(_validate_host)] | None = None
    replica_lease: Annotated[Seconds, Field(ge=2, le=600)] = 15
    replica_drain: Seconds = 20

"""The way to a Kubernetes cluster, and the cluster as a store."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.settings.values import Count, ExpandedPath, Mebibytes, Seconds, SettingsGroup


def _validate_namespace(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", name):
        raise ValueError(f"{name[:64]!r} is not a namespace; write up to 63 of a-z, 0-9 and inner hyphens")
    return name


class ClusterSettings(SettingsGroup):
    """docs/concepts/kubernetes-store.md says what each one does."""

    kubeconfig: ExpandedPath | None = None
    namespace: Annotated[str, AfterValidator(_validate_namespace)] | None = None
    cluster_timeout: Annotated[Seconds, Field(ge=1, le=600)] = 30
    cluster_max_events: Annotated[Count, Field(ge=1)] = 100_000
    cluster_max_output_mb: Annotated[Mebibytes, Field(ge=1)] = 256
    cluster_activity_rate: Annotated[Count, Field(ge=1)] = 20

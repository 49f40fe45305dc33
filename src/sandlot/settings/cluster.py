"""Settings for the connection to a Kubernetes cluster, and for the records stored there."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.settings.values import Count, ExpandedPath, Mebibytes, Seconds, SettingsGroup, setting


def _validate_namespace(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", name):
        raise ValueError(f"{name[:64]!r} is not a valid namespace; use up to 63 of a-z, 0-9 and inner -")
    return name


class ClusterSettings(SettingsGroup):
    """Kubernetes connection and store."""

    kubeconfig: ExpandedPath | None = setting(
        None,
        "A kubeconfig file. Its current context is used. Proxy environment variables do not apply to this "
        "connection.",
        default_text="the Pod's service account",
    )
    namespace: Annotated[str, AfterValidator(_validate_namespace)] | None = setting(
        None,
        "The Kubernetes namespace for Sandlot's objects. Each installation needs its own.",
        default_text="the namespace of the service account or of the kubeconfig context",
    )
    cluster_timeout: Annotated[Seconds, Field(ge=1, le=600)] = setting(
        30,
        "How long a request to the Kubernetes API is retried after a 409, a 429, a 5xx or a lost connection. "
        "After that, the caller gets 503 `cluster_unavailable`.",
    )
    cluster_max_events: Annotated[Count, Field(ge=1)] = setting(
        100_000,
        "The maximum number of events that are stored in the cluster. Their total size is also limited, to "
        "this many KiB.",
    )
    cluster_max_output_mb: Annotated[Mebibytes, Field(ge=1)] = setting(
        256,
        "The space for the output of one-shot runs, build logs and task events, across all tenants. The "
        "oldest output is deleted first. Its run, build or task remains, and a request for a task's deleted "
        "events gets 404.",
    )
    cluster_activity_rate: Annotated[Count, Field(ge=1)] = setting(
        20, "The maximum number of writes per second that each replica makes to record sandbox activity."
    )

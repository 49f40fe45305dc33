"""Settings for sandboxes' resources and runtime."""

from typing import Annotated

from pydantic import Field

from sandlot.settings.values import Count, Cpus, Gibibytes, Mebibytes, Seconds, SettingsGroup, setting


class SandboxSettings(SettingsGroup):
    """Sandboxes."""

    default_cpu: Cpus = setting(2, "The CPU limit of a sandbox that does not specify one.")
    default_memory_mb: Annotated[Mebibytes, Field(ge=32)] = setting(
        2048, "The memory limit of a sandbox that does not specify one."
    )
    default_max_processes: Annotated[Count, Field(ge=1)] = setting(
        1024, "The process limit of a sandbox that does not specify one. Threads count as processes."
    )
    default_disk_gb: Gibibytes = setting(5, "The disk size of a sandbox that does not specify one.")
    max_cpu: Cpus = setting(64, "The highest CPU limit that a sandbox can request.")
    max_memory_mb: Annotated[Mebibytes, Field(ge=32)] = setting(
        16384, "The highest memory limit that a sandbox can request."
    )
    max_processes: Annotated[Count, Field(ge=1, le=4_000_000)] = setting(
        8192, "The highest process limit that a sandbox can request."
    )
    max_disk_gb: Gibibytes = setting(20, "The largest disk that a sandbox can request.")
    max_keepalive: Seconds = setting(
        86400, "How far into the future a keepalive can postpone the idle timeout."
    )
    stop_grace: Seconds = setting(10, "The time between SIGTERM and SIGKILL when a sandbox is stopped.")
    pool_size: Count = setting(
        4,
        "The number of machines in the warm pool of the `base` template. They have the default disk size. "
        "`GET /v1/pools` shows the operator the state of each pool.",
    )
    base_image: str | None = setting(
        None,
        "A Debian or Ubuntu image to build the `base` template from, in skopeo's syntax. A registry on "
        "loopback needs no TLS. On Kubernetes, use `pod_base_image` instead.",
        default_text="built from the host's apt sources, or from Debian's official image on a host without "
        "apt",
    )
    runtime: str = setting(
        "runc",
        "The name or path of the OCI runtime. `runsc` selects gVisor. On Kubernetes, use `pod_runtime_class` "
        "instead.",
    )
    hibernate_after: Seconds = setting(
        300,
        "How long a gVisor sandbox stays paused before its memory is checkpointed to disk. 0 turns automatic "
        "hibernation off.",
    )
    run_retention: Annotated[Seconds, Field(gt=0)] = setting(
        3600,
        "How long a one-shot run and its output can be read after it ends. They survive a restart of the "
        "server.",
    )

"""Every setting. Each is a TOML key, and a variable of the same name in capitals after `SANDLOT_`."""

from typing import Annotated, Literal

from pydantic import Field

from sandlot.settings import paths
from sandlot.settings.agents import AgentSettings
from sandlot.settings.cluster import ClusterSettings
from sandlot.settings.egress import EgressSettings
from sandlot.settings.images import ImageSettings
from sandlot.settings.ingress import IngressSettings
from sandlot.settings.integrations import IntegrationSettings
from sandlot.settings.pods import PodSettings
from sandlot.settings.replicas import ReplicaSettings
from sandlot.settings.rootless import RootlessSettings
from sandlot.settings.storage import StorageSettings
from sandlot.settings.values import (
    Count,
    Cpus,
    ExpandedPath,
    Gibibytes,
    Key,
    Mebibytes,
    Percent,
    Seconds,
    StringList,
)


class Settings(
    EgressSettings,
    IngressSettings,
    IntegrationSettings,
    ImageSettings,
    StorageSettings,
    AgentSettings,
    RootlessSettings,
    ClusterSettings,
    PodSettings,
    ReplicaSettings,
):
    """docs/reference/settings.md says what each one does."""

    # The server
    listen: Annotated[StringList, Field(min_length=1)] = ("127.0.0.1:7070",)
    data_dir: ExpandedPath = Field(default_factory=paths.default_data_dir)
    cache_dir: ExpandedPath = Field(default_factory=paths.default_cache_dir)
    admin_key: Key | None = None
    secret_key: Annotated[Key, Field(min_length=32)] | None = None
    trust_loopback: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"
    event_retention: Annotated[Seconds, Field(gt=0)] = 30 * 86400
    max_events: Annotated[Count, Field(ge=1)] = 5_000_000

    # The local backend
    runtime: str = "runc"
    hibernate_after: Seconds = 300
    base_image: str | None = None
    pool_size: Count = 4

    # Sandboxes
    default_cpu: Cpus = 2
    default_memory_mb: Annotated[Mebibytes, Field(ge=32)] = 2048
    default_max_processes: Annotated[Count, Field(ge=1)] = 1024
    default_disk_gb: Gibibytes = 5
    max_cpu: Cpus = 64
    max_memory_mb: Annotated[Mebibytes, Field(ge=32)] = 16384
    max_processes: Annotated[Count, Field(ge=1, le=4_000_000)] = 8192
    max_disk_gb: Gibibytes = 20
    max_keepalive: Seconds = 86400
    stop_grace: Seconds = 10

    # The platform's default quota
    quota_persistent: Count = 1
    quota_ephemeral: Count = 3
    quota_disk_gb: Gibibytes = 20

    # Host pressure
    memory_floor_percent: Percent = 10
    memory_reap_percent: Percent = 5
    disk_floor_mb: Mebibytes = 1024
    disk_reap_mb: Mebibytes = 512

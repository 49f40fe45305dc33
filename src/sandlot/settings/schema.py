"""All of the server's settings."""

from sandlot.settings.agents import AgentSettings
from sandlot.settings.auth import AuthSettings
from sandlot.settings.cluster import ClusterSettings
from sandlot.settings.egress import EgressSettings
from sandlot.settings.images import ImageSettings
from sandlot.settings.ingress import IngressSettings
from sandlot.settings.monitoring import MonitoringSettings
from sandlot.settings.pods import PodSettings
from sandlot.settings.quotas import QuotaSettings
from sandlot.settings.replicas import ReplicaSettings
from sandlot.settings.rootless import RootlessSettings
from sandlot.settings.sandboxes import SandboxSettings
from sandlot.settings.server import HostPressureSettings, ServerSettings
from sandlot.settings.storage import StorageSettings


class Settings(
    ServerSettings,
    AuthSettings,
    SandboxSettings,
    QuotaSettings,
    HostPressureSettings,
    ImageSettings,
    StorageSettings,
    EgressSettings,
    IngressSettings,
    AgentSettings,
    MonitoringSettings,
    RootlessSettings,
    ReplicaSettings,
    ClusterSettings,
    PodSettings,
):
    """Each field is a TOML key, and an environment variable: `pool_size` is `SANDLOT_POOL_SIZE`.

    docs/reference/settings.md is generated from the base classes, in this order.
    """

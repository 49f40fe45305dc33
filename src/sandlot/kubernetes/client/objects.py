"""Kubernetes kinds, accessors for objects (which are plain dicts), and API errors."""

from dataclasses import dataclass
from typing import Any

from sandlot.model.errors import Conflict, NotFound, SetupError

Object = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Kind:
    api_version: str
    name: str
    plural: str

    def path(self, namespace: str, name: str = "") -> str:
        root = "apis" if "/" in self.api_version else "api"
        return f"/{root}/{self.api_version}/namespaces/{namespace}/{self.plural}/{name}".removesuffix("/")


PVC = Kind("v1", "PersistentVolumeClaim", "persistentvolumeclaims")
POD = Kind("v1", "Pod", "pods")
SECRET = Kind("v1", "Secret", "secrets")
CONFIG_MAP = Kind("v1", "ConfigMap", "configmaps")
EVENT = Kind("v1", "Event", "events")
LEASE = Kind("coordination.k8s.io/v1", "Lease", "leases")
NETWORK_POLICY = Kind("networking.k8s.io/v1", "NetworkPolicy", "networkpolicies")
VOLUME_SNAPSHOT = Kind("snapshot.storage.k8s.io/v1", "VolumeSnapshot", "volumesnapshots")


class AlreadyExists(Conflict):
    """An object with that name already exists."""


class VersionConflict(Conflict):
    """The object has changed since the version that the write was based on."""


class ObjectNotFound(NotFound):
    """There is no such object, or the cluster has no such kind."""


class VersionExpired(Conflict):
    """The API server no longer has the version from which a watch or a list was to resume."""


class RequestRejected(SetupError):
    """The API server rejected the request, for example by RBAC, validation or an admission rule."""

    code = "cluster_refused"


def name_of(obj: Object) -> str:
    return str(obj["metadata"]["name"])


def uid_of(obj: Object) -> str:
    return str(obj["metadata"]["uid"])


def resource_version_of(obj: Object) -> int:
    """Return the resourceVersion, which increases with each write to any object of the kind."""
    return int(obj["metadata"]["resourceVersion"])


def labels_of(obj: Object) -> dict[str, str]:
    return obj["metadata"].get("labels") or {}


def annotations_of(obj: Object) -> dict[str, str]:
    return obj["metadata"].get("annotations") or {}


def is_terminating(obj: Object) -> bool:
    return "deletionTimestamp" in obj["metadata"]

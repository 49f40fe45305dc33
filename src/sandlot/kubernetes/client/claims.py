"""A machine's PVC and Pod, which share a name: the PVC manifest, and the sandbox state that they imply."""

import re

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.objects import (
    VOLUME_SNAPSHOT,
    Object,
    annotations_of,
    is_terminating,
    labels_of,
    name_of,
)
from sandlot.model.sandbox import Diagnostic, State
from sandlot.settings.pods import PodSettings

ROLE = "sandbox"
CONTAINER = "sandbox"
NOT_ENFORCED_EXIT_CODE = 78  # from the first init container, if it reached an address that should be blocked

# On a PVC. Writing a record to it removes both labels.
SPARE = "sandlot/spare"  # a label: created, but not yet assigned to a sandbox
POOL = "sandlot/pool"  # a label: started, and any replica may claim it
DISK = "sandlot/disk"  # an annotation: the image and the persistent directories

# Annotations on a Pod
PAUSED = "sandlot/paused"
STOPPING = "sandlot/stopping"  # Sandlot requested the deletion

_PREFIX = "sandlot-"
_PULL_ERRORS = {
    "ErrImagePull",
    "ImagePullBackOff",
    "ErrImageNeverPull",
    "InvalidImageName",
    "ImageInspectError",
}
_CREATE_ERRORS = {"CreateContainerConfigError", "CreateContainerError", "RunContainerError"}
_SECRET_PENDING = re.compile(r"secret .* not found|failed to sync secret cache")
_RESTART_HINT = "Start the sandbox again; its workspace and home are intact."
_HINTS = {
    "pull_failed": "Check the image's name and login, and that the cluster's nodes can reach its registry.",
    "unschedulable": "Ask for less cpu or memory_mb, or have the operator check nodes and selectors.",
    "claim_unbound": "Have the operator check pod_storage_class, and that its provisioner runs and has room.",
    "container_failed": "Check that the image is for the nodes' architecture, and that its USER exists.",
    "network_not_enforced": 'Install a CNI that enforces them, or set pod_network_policy = "unenforced".',
    "node_setup_failed": "Have the operator check pod_runtime_class, and the node's storage and network.",
    "start_timeout": "If its image is large, try again, or have the operator raise pod_start_timeout.",
    "agent_unreachable": "Have the operator check pod_replica_labels, and the server's route to Pods.",
    "evicted": f"{_RESTART_HINT} Keep large files there, or have the operator raise pod_ephemeral_gb.",
    "oom_killed": f"{_RESTART_HINT} If this repeats, raise memory_mb.",
    "pod_failed": _RESTART_HINT,
    "pod_deleted": _RESTART_HINT,
    "agent_lost": _RESTART_HINT,
    "node_lost": "Wait for the node to return, or have the operator remove it from the cluster.",
}


def claim_name(machine: str) -> str:
    """Return the name of the machine's PVC and Pod."""
    return _PREFIX + machine


def machine_of(obj: Object) -> str:
    return machine_from_name(name_of(obj))


def machine_from_name(name: str) -> str:
    return name.removeprefix(_PREFIX)


def manifest(machine: str, disk_mb: int, settings: PodSettings, source: str | None = None) -> Object:
    """Return a machine's PVC with no record or spare label. `source` names a VolumeSnapshot to restore."""
    spec: Object = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": f"{disk_mb}Mi"}}}
    if settings.pod_storage_class:
        spec["storageClassName"] = settings.pod_storage_class
    if source:
        group = VOLUME_SNAPSHOT.api_version.partition("/")[0]
        spec["dataSource"] = {"apiGroup": group, "kind": VOLUME_SNAPSHOT.name, "name": source}
    metadata = {"name": claim_name(machine), "labels": metadata_keys.base_labels(ROLE), "annotations": {}}
    return {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec}


def has_record(claim: Object) -> bool:
    return metadata_keys.ID in labels_of(claim)


def is_spare(claim: Object) -> bool:
    return SPARE in labels_of(claim) and not has_record(claim)


def derive_state(claim: Object, pod: Object | None) -> tuple[State, Diagnostic | None]:
    """Return the state that the PVC and Pod imply, and a diagnostic if something is wrong."""
    if is_terminating(claim):
        return State.DELETING, None
    if not pod:
        return State.STOPPED, None
    if STOPPING in annotations_of(pod) and is_terminating(pod):  # a stop must not look like a delete
        return State.STOPPED, None
    diagnostic = diagnose(pod)
    if is_terminating(pod):
        return State.DELETING, diagnostic
    if has_ended(pod):
        return State.STOPPED, diagnostic
    if _condition(pod, "Ready").get("status") != "True":
        return State.CREATING, diagnostic
    return State.PAUSED if PAUSED in annotations_of(pod) else State.RUNNING, None


def agent_ip_of(pod: Object) -> str | None:
    """Return the Pod's IP while its agent is running."""
    running = "running" in _container_status(pod).get("state", {}) and not has_ended(pod)
    return pod["status"].get("podIP") if running else None


def image_id_of(pod: Object) -> str:
    """Return the image that the node reports: a reference with a digest, or a manually loaded image's id."""
    return str(_container_status(pod).get("imageID", "")).rpartition("://")[2]


def has_ended(pod: Object) -> bool:
    ended = "terminated" in _container_status(pod).get("state", {})
    return ended or pod.get("status", {}).get("phase") in ("Succeeded", "Failed")


def all_containers_ended(pod: Object) -> bool:
    """Whether the Pod and all its containers have ended. An eviction is reported before they end."""
    status = pod.get("status", {})
    containers = *status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())
    return has_ended(pod) and bool(containers) and not any("running" in it["state"] for it in containers)


def diagnose(pod: Object) -> Diagnostic | None:
    """Explain why a Pod is not running. Return None if it is running or starting normally."""
    status = pod.get("status", {})
    disruption = _condition(pod, "DisruptionTarget")
    if status.get("reason") in ("Evicted", "Preempting") or disruption.get("status") == "True":
        return make_diagnostic(
            "evicted", "The Pod was evicted", status.get("message") or disruption.get("message")
        )
    if is_terminating(pod):
        return make_diagnostic(
            "pod_deleted", "The Pod was deleted in the cluster, as when its node is drained"
        )
    if status.get("phase") == "Failed" and status.get("reason"):  # the kubelet rejected it, or shut down
        return make_diagnostic(
            "pod_failed", f"The node ended the Pod ({status['reason']})", status.get("message")
        )
    for container in *status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()):
        if diagnostic := _diagnose_container(container):
            return diagnostic
    if (scheduled := _condition(pod, "PodScheduled")).get("reason") == "Unschedulable":
        detail = scheduled.get("message", "")
        if "PersistentVolumeClaim" in detail or "persistent volumes" in detail:
            return make_diagnostic("claim_unbound", "The cluster has no volume for the disk", detail)
        return make_diagnostic("unschedulable", "No node can take the Pod", detail)
    if has_ended(pod):
        return make_diagnostic("pod_failed", "The Pod ended", status.get("message"))
    if agent_ip_of(pod) and (ready := _condition(pod, "Ready")).get("status") == "False":
        return make_diagnostic(
            "node_lost", "The Pod's node does not report to the cluster", ready.get("message")
        )
    return None


def make_diagnostic(reason: str, what: str, detail: str | None = None) -> Diagnostic:
    """Build a diagnostic. `detail` is the cluster's own message."""
    suffix = f": {detail.strip()[-1000:].rstrip('.')}" if detail and detail.strip() else ""
    return Diagnostic(reason, f"{what}{suffix}.", _HINTS[reason])


def _diagnose_container(container: Object) -> Diagnostic | None:
    state = container.get("state", {})
    waiting, ended = state.get("waiting", {}), state.get("terminated")
    if waiting.get("reason") in _PULL_ERRORS:
        return make_diagnostic(
            "pull_failed", f"The node could not pull {container['image']}", waiting.get("message")
        )
    # The token Secret is created just after the Pod, which owns it.
    if waiting.get("reason") in _CREATE_ERRORS and not _SECRET_PENDING.search(waiting.get("message", "")):
        return make_diagnostic(
            "container_failed", "The node could not start a container", waiting.get("message")
        )
    if not ended:
        return None
    code, detail = ended["exitCode"], ended.get("message")
    if ended.get("reason") == "OOMKilled" and code:  # with code 0, only a command was killed
        return make_diagnostic(
            "oom_killed", "The sandbox ran out of memory, and the node ended all its processes"
        )
    if container["name"] == CONTAINER and ended.get("reason") not in ("StartError", "ContainerCannotRun"):
        return make_diagnostic(
            "agent_lost", f"The sandbox's first process ended with exit code {code}", detail
        )
    if code == NOT_ENFORCED_EXIT_CODE and container["name"] == "kit":
        return make_diagnostic("network_not_enforced", "The cluster does not enforce NetworkPolicies", detail)
    return (
        make_diagnostic("container_failed", f"The Pod's container {container['name']} failed", detail)
        if code
        else None
    )


def _container_status(pod: Object) -> Object:
    statuses = pod.get("status", {}).get("containerStatuses", ())
    return next((each for each in statuses if each["name"] == CONTAINER), {})


def _condition(pod: Object, type: str) -> Object:
    return next((each for each in pod.get("status", {}).get("conditions", ()) if each["type"] == type), {})

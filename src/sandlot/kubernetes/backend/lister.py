"""Lists machines from the informer caches: which are running, spare, or have exited unexpectedly.

The PVC and Pod caches lag independently. A start ends by writing the Pod's boot id on the PVC. So a replica
that has just read a sandbox's record knows which Pod to expect, even before its cache has that Pod.
"""

import json
from collections import OrderedDict
from collections.abc import Callable
from datetime import datetime

from sandlot.backends.interface import MachineStatus, Spare
from sandlot.kubernetes.backend.disk import Disk
from sandlot.kubernetes.backend.manifests import BOOT_ID, LIMITS_ANNOTATION, SETTINGS_HASH, boot_id_of
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    POD,
    PVC,
    Object,
    annotations_of,
    is_terminating,
    labels_of,
    name_of,
)
from sandlot.model.sandbox import Diagnostic, Limits, State

DEFAULT_ISOLATION = "pod"  # the isolation of a Pod with no RuntimeClass

_MAX_EXITS = 4096
_POD_DELETED = claims.make_diagnostic(
    "pod_deleted", "The Pod was deleted in the cluster, as when its node is removed"
)


def is_running(pod: Object | None) -> bool:
    return bool(pod and claims.agent_ip_of(pod) and not is_terminating(pod))


def limits_of(pod: Object) -> Limits:
    return Limits(**json.loads(annotations_of(pod)[LIMITS_ANNOTATION]))


def machine_status(claim: Object, pod: Object | None) -> MachineStatus:
    paused = pod and claims.PAUSED in annotations_of(pod)
    return MachineStatus(
        State.STOPPED if not is_running(pod) else State.PAUSED if paused else State.RUNNING,
        claims.is_spare(claim),
    )


class Lister:
    def __init__(
        self,
        cluster: Cluster,
        settings_hash: str,
        on_exit: Callable[[str], None],
        on_spares: Callable[[], None],
    ) -> None:
        """A spare with another `settings_hash` is never ready, so the next leader discards it unclaimed."""
        self._settings_hash = settings_hash
        self.claims = cluster.cache(PVC)
        self.pods = cluster.cache(POD)
        self._on_exit = on_exit
        self._on_spares_changed = on_spares
        # By name, with the boot id.
        self._exits: OrderedDict[str, tuple[str, Diagnostic | None]] = OrderedDict()
        self._spares = self.claims.add_index(lambda claim: [claims.SPARE] if claims.is_spare(claim) else [])
        self._unsubscribes = [
            self.claims.subscribe(self._claim_changed),
            self.pods.subscribe(self._pod_changed),
        ]

    def close(self) -> None:
        for unsubscribe in self._unsubscribes:
            unsubscribe()

    def list_machines(self) -> dict[str, MachineStatus]:
        return {
            claims.machine_of(claim): machine_status(claim, self.pods.get(name_of(claim)))
            for claim in self.claims.all()
            if labels_of(claim).get(metadata_keys.ROLE) == claims.ROLE
            and claims.DISK in annotations_of(claim)
        }

    def spares(self) -> list[Spare]:
        spares = [
            self._to_spare(claim) for claim in self._spares.get(claims.SPARE) if not is_terminating(claim)
        ]
        return sorted(spares, key=lambda spare: (spare.created_at, spare.machine))

    def current_boot_id(self, name: str) -> str | None:
        """Return the boot id of the running Pod, according to the caches."""
        pod, expected = self.pods.get(name), self._expected_boot_id(name)
        if expected and self._exits.get(name, ("",))[0] != expected:
            return None if pod and boot_id_of(pod) == expected and _is_ending(pod) else expected
        return boot_id_of(pod) if pod and is_running(pod) else None

    def isolation(self, name: str) -> str | None:
        """Return the isolation of the current Pod, which may predate the settings."""
        pod = self.pods.get(name)
        return (
            pod["spec"].get("runtimeClassName", DEFAULT_ISOLATION)
            if pod and not claims.all_containers_ended(pod)
            else None
        )

    def exit_reason(self, name: str) -> Diagnostic | None:
        pod, (boot_id, diagnostic) = self.pods.get(name), self._exits.get(name, ("", None))
        if pod and boot_id_of(pod) != boot_id:
            return claims.diagnose(pod) if _is_ending(pod) else None
        return diagnostic

    def record_exit(
        self, name: str, boot_id: str, diagnostic: Diagnostic | None = _POD_DELETED, *, notify: bool = True
    ) -> None:
        """Record a Pod's exit. The first reason wins, because an evicted Pod is also deleted later."""
        if self._exits.get(name, ("",))[0] == boot_id:
            return
        self._exits[name] = boot_id, diagnostic
        self._exits.move_to_end(name)
        if len(self._exits) > _MAX_EXITS:
            self._exits.popitem(last=False)
        # If the boot id differs, the start failed and reports that itself.
        if notify and self._expected_boot_id(name) == boot_id:
            self._on_exit(name)

    def _expected_boot_id(self, name: str) -> str | None:
        claim = self.claims.get(name)
        return annotations_of(claim).get(BOOT_ID) if claim else None

    def _to_spare(self, claim: Object) -> Spare:
        disk, pod = Disk.from_object(claim), self.pods.get(name_of(claim))
        offered = claims.POOL in labels_of(claim) and claims.derive_state(claim, pod)[0] is State.RUNNING
        return Spare(
            claims.machine_of(claim),
            disk.digest if disk else "",
            disk.size_mb if disk else 0,
            limits_of(pod) if pod and not _is_ending(pod) else None,
            bool(offered and pod and annotations_of(pod).get(SETTINGS_HASH) == self._settings_hash),
            datetime.fromisoformat(claim["metadata"]["creationTimestamp"]).timestamp(),
        )

    def _claim_changed(self, old: Object | None, new: Object | None) -> None:
        if any(claim and claims.is_spare(claim) for claim in (old, new)):
            self._on_spares_changed()

    def _pod_changed(self, old: Object | None, new: Object | None) -> None:
        pod = new or old
        if not pod or labels_of(pod).get(metadata_keys.ROLE) != claims.ROLE:
            return
        if old and (not new or boot_id_of(new) != boot_id_of(old)):
            self.record_exit(name_of(old), boot_id_of(old), notify=claims.STOPPING not in annotations_of(old))
        if new and _is_ending(new):
            requested = claims.STOPPING in annotations_of(new) and is_terminating(new)
            self.record_exit(
                name_of(new),
                boot_id_of(new),
                None if requested else claims.diagnose(new),
                notify=not requested,
            )
        if (claim := self.claims.get(name_of(pod))) and claims.is_spare(claim):
            self._on_spares_changed()


def _is_ending(pod: Object) -> bool:
    return is_terminating(pod) or claims.has_ended(pod)

"""Starts and deletes Pods, and connects to their agents. A Pod owns its token Secret and NetworkPolicy."""

import asyncio
import hmac
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple
from functools import partial

from sandlot.agent import handshake
from sandlot.backends.agent_connection import stopped_error
from sandlot.kubernetes.backend import manifests, network_policies
from sandlot.kubernetes.backend.agent_connection import ReconnectingConnection
from sandlot.kubernetes.backend.guest import PodGuest
from sandlot.kubernetes.backend.manifests import boot_id_of, dependent_name
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    EVENT,
    NETWORK_POLICY,
    POD,
    PVC,
    SECRET,
    Object,
    ObjectNotFound,
    RequestRejected,
    VersionConflict,
    is_terminating,
    name_of,
    uid_of,
)
from sandlot.model.errors import NotRunning, SandlotError, StepFailed, Unavailable
from sandlot.model.sandbox import Diagnostic
from sandlot.settings.schema import Settings

_TERMINATION_TIMEOUT = 120  # seconds, in addition to the grace period
# An autoscaler or a provisioner may still fix these.
_TRANSIENT_REASONS = (
    "unschedulable",
    "claim_unbound",
    "node_lost",
)
_SETUP_FAILURE_REASONS = ("FailedMount", "FailedAttachVolume", "FailedCreatePodSandBox", "NetworkNotReady")


class Pods:
    def __init__(self, cluster: Cluster, settings: Settings) -> None:
        self.cache = cluster.cache(POD)
        # Called when a connection finds its Pod gone.
        self.on_missing: Callable[[str, str], None] = lambda name, boot_id: None
        self._cluster = cluster
        self._settings = settings
        self._guests: dict[str, PodGuest] = {}  # by boot id
        self._force_delete_tasks: set[asyncio.Task[None]] = set()

    async def open(self) -> None:
        await self.cache.ensure_synced()
        self._unsubscribe = self.cache.subscribe(self._pod_changed)

    async def close(self) -> None:
        self._unsubscribe()
        for task in self._force_delete_tasks:
            task.cancel()
        await asyncio.gather(*self._force_delete_tasks, return_exceptions=True)
        while self._guests:
            connection = self._guests.popitem()[1].connection
            connection.close()
            await connection.wait_closed()

    def guest(self, name: str, boot_id: str) -> PodGuest:
        """Return the client for a Pod's agent. It connects on the first call."""
        if boot_id not in self._guests:
            superuser = str(self._settings.pod_user if self._settings.pod_security == "restricted" else 0)
            self._guests[boot_id] = PodGuest(
                ReconnectingConnection(
                    self._derive_token(boot_id), partial(self._lookup_address, name, boot_id)
                ),
                superuser,
            )
        return self._guests[boot_id]

    async def run(self, manifest: Object, *secrets: Object, timeout: float | None = None) -> Object:
        """Create a Pod and return it once its agent answers. On failure, delete it and raise StepFailed."""
        await self._apply_default_deny()
        pod = await self._cluster.create(POD, manifest)
        token = {"stringData": {manifests.TOKEN: self._derive_token(boot_id_of(pod)).hex()}}
        token["metadata"] = {"name": dependent_name(boot_id_of(pod), manifests.TOKEN)}
        owned_metadata = {
            "labels": metadata_keys.base_labels("token"),
            "ownerReferences": manifests.owner_references(POD, pod),
        }
        try:
            for secret in token, *secrets:
                metadata = secret["metadata"] | owned_metadata
                await self._cluster.create(SECRET, secret | {"metadata": metadata, "immutable": True})
            return await self._wait_until_ready(pod, timeout or self._settings.pod_start_timeout)
        except BaseException:
            with suppress(SandlotError):
                await self.delete_and_wait(pod, 0)
            raise

    async def apply_egress_rules(self, pod: Object, rules: list[Object]) -> None:
        await self._apply_policy(network_policies.pod_policy(self._settings, pod, rules))

    async def request_delete(self, pod: Object, grace: float) -> None:
        """Start deleting the Pod, without waiting."""
        patch = {"metadata": {"uid": uid_of(pod), "annotations": {claims.STOPPING: "true"}}}
        with suppress(ObjectNotFound, VersionConflict):
            await self._cluster.patch(POD, name_of(pod), patch)
            await self._cluster.delete(POD, name_of(pod), uid=uid_of(pod), grace=math.ceil(grace) + 2)
            self._force_delete_tasks.add(
                task := asyncio.create_task(self._force_delete_when_dead(pod, grace))
            )
            task.add_done_callback(self._force_delete_tasks.discard)

    async def delete_and_wait(self, pod: Object, grace: float) -> None:
        await self.request_delete(pod, grace)
        if boot_id_of(pod) in self._guests or claims.agent_ip_of(pod):  # faster than the kubelet's SIGTERM
            shutdown_task = asyncio.create_task(self.guest(name_of(pod), boot_id_of(pod)).shut_down(grace))
        else:
            shutdown_task = None
        try:
            async with asyncio.timeout(grace + _TERMINATION_TIMEOUT):
                await self.cache.wait_for(name_of(pod), lambda now: not now or uid_of(now) != uid_of(pod))
        except TimeoutError:
            raise Unavailable(
                f"the Pod {name_of(pod)} has not ended; its node may be down. Try again when the node is "
                "back, or has been removed from the cluster.",
                code="pod_stuck",
            ) from None
        finally:
            self._close_guest(boot_id_of(pod))
            if shutdown_task:
                shutdown_task.cancel()

    async def _force_delete_when_dead(self, pod: Object, grace: float) -> None:
        """Force-delete the Pod once its containers have exited. The kubelet can take a minute to free the
        name.

        Deleting it earlier could let the next Pod share the disk with this one.
        """

        def is_settled(now: Object | None) -> bool:
            return not now or uid_of(now) != uid_of(pod) or claims.all_containers_ended(now)

        with suppress(SandlotError, TimeoutError):
            async with asyncio.timeout(grace + _TERMINATION_TIMEOUT):
                now = await self.cache.wait_for(name_of(pod), is_settled)
            if now and uid_of(now) == uid_of(pod):
                await self._cluster.delete(POD, name_of(pod), uid=uid_of(pod), grace=0)

    def _derive_token(self, boot_id: str) -> bytes:
        """Derive the agent's token. Every replica can compute it, and it is valid for this one Pod only."""
        assert self._settings.secret_key
        key = self._settings.secret_key.get_secret_value().encode()
        return hmac.digest(key, f"the agent of the Pod {boot_id}".encode(), "sha256")

    async def _apply_default_deny(self) -> None:
        await self._apply_policy(network_policies.default_deny_policy(self._settings))

    async def _apply_policy(self, policy: Object) -> None:
        def change(found: Object) -> Object | None:
            metadata_keys.check_format(found)
            unchanged = "uid" in found["metadata"] and found["spec"] == policy["spec"]
            return None if unchanged else found | {"spec": policy["spec"]}

        await self._cluster.update(NETWORK_POLICY, name_of(policy), change, blank=policy)

    async def _lookup_address(self, name: str, boot_id: str) -> tuple[str, int]:
        def address(pod: Object | None) -> str | None:
            return claims.agent_ip_of(pod) if pod and boot_id_of(pod) == boot_id else None

        if host := address(self.cache.get(name)) or address(await self._cluster.get(POD, name)):
            return host, handshake.PORT
        self.on_missing(name, boot_id)
        self._close_guest(boot_id)
        raise stopped_error()

    def _pod_changed(self, old: Object | None, new: Object | None) -> None:
        if old and (not new or uid_of(new) != uid_of(old) or claims.has_ended(new)):
            self._close_guest(boot_id_of(old))

    def _close_guest(self, boot_id: str) -> None:
        if guest := self._guests.pop(boot_id, None):
            guest.connection.close()

    async def _wait_until_ready(self, pod: Object, timeout: float) -> Object:
        deadline = time.monotonic() + timeout
        while True:
            wait = min(self._settings.pod_schedule_timeout, deadline - time.monotonic())
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self.cache.wait_for(name_of(pod), partial(_is_running_or_failed, pod))
            now = self._latest_or_raise(pod)
            if claims.agent_ip_of(now):
                return await self._wait_for_agent(now)
            if diagnostic := await self._diagnose_pending(now):
                raise _start_error(diagnostic)
            if time.monotonic() >= deadline:
                raise _start_error(
                    claims.make_diagnostic("start_timeout", f"The Pod did not start within {timeout:g} s")
                )

    def _latest_or_raise(self, pod: Object) -> Object:
        """Return the cached Pod, or raise if it will never run."""
        now = self.cache.get(name_of(pod))
        if not now or uid_of(now) != uid_of(pod):
            raise _start_error(claims.make_diagnostic("pod_deleted", "The Pod was deleted while it started"))
        if diagnostic := _fatal_diagnostic(now):
            raise _start_error(diagnostic)
        return now

    async def _wait_for_agent(self, pod: Object) -> Object:
        connection = self.guest(name_of(pod), boot_id_of(pod)).connection
        for tries_left in 2, 1, 0:
            try:
                await connection.wait_for_hello()
                break
            except (NotRunning, Unavailable) as error:
                self._latest_or_raise(pod)
                if not tries_left or connection.closed.is_set():
                    what = f"The server could not reach the Pod's agent at {claims.agent_ip_of(pod)}"
                    raise _start_error(
                        claims.make_diagnostic("agent_unreachable", what, error.message)
                    ) from None
        return pod

    async def _diagnose_pending(self, pod: Object) -> Diagnostic | None:
        """Explain why a Pod is late. Volume and runtime failures appear only in events."""
        volumes = [each["persistentVolumeClaim"] for each in pod["spec"]["volumes"] if each["name"] == "disk"]
        claim = self._cluster.cache(PVC).get(volumes[0]["claimName"]) if volumes else None
        diagnostic = claims.diagnose(pod)
        if (
            claim
            and claim["status"].get("phase") != "Bound"
            and (not diagnostic or diagnostic.reason == "claim_unbound")
        ):
            warning = await self._latest_warning_event(claim)
            if not warning and "dataSource" in claim["spec"]:  # it is being restored from a snapshot
                return None
            detail = warning["message"] if warning else f"{name_of(claim)} is not bound"
            return claims.make_diagnostic("claim_unbound", "The cluster has no volume for the disk", detail)
        init_started = any(
            "waiting" not in each["state"] for each in pod["status"].get("initContainerStatuses", ())
        )
        if (
            not (diagnostic or init_started)
            and (warning := await self._latest_warning_event(pod))
            and warning["reason"] in _SETUP_FAILURE_REASONS
        ):
            return claims.make_diagnostic(
                "node_setup_failed", "The node could not set the Pod up", warning["message"]
            )
        return diagnostic

    async def _latest_warning_event(self, subject: Object) -> Object | None:
        with suppress(RequestRejected):
            fields = f"involvedObject.uid={uid_of(subject)},type=Warning"
            events = await self._cluster.list(EVENT, "", fields=fields)
            warnings = [each for each in events if each.get("message") and each.get("reason")]
            return max(warnings, key=lambda each: each.get("lastTimestamp") or "", default=None)
        return None


def _fatal_diagnostic(pod: Object) -> Diagnostic | None:
    diagnostic = claims.diagnose(pod)
    return (
        diagnostic
        if diagnostic and (diagnostic.reason not in _TRANSIENT_REASONS or is_terminating(pod))
        else None
    )


def _is_running_or_failed(pod: Object, now: Object | None) -> bool:
    return not now or uid_of(now) != uid_of(pod) or bool(claims.agent_ip_of(now) or _fatal_diagnostic(now))


def _start_error(diagnostic: Diagnostic) -> StepFailed:
    return StepFailed(*astuple(diagnostic))

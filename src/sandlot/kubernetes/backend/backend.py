"""The Kubernetes backend. All its state is in the cluster, where any replica can read it."""

import asyncio
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace

from sandlot.backends.interface import Backend, Capability, MachineStatus, Spare
from sandlot.kubernetes.backend import disk, images, lister, manifests, network_policies, network_policy_probe
from sandlot.kubernetes.backend.data_mover import DataMovers
from sandlot.kubernetes.backend.disk import Disk
from sandlot.kubernetes.backend.guest import PodGuest
from sandlot.kubernetes.backend.manifests import BOOT_ID, boot_id_of
from sandlot.kubernetes.backend.pods import Pods
from sandlot.kubernetes.backend.snapshots import PodSnapshots
from sandlot.kubernetes.backend.volumes import NoVolumes
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    POD,
    PVC,
    Object,
    ObjectNotFound,
    VersionConflict,
    annotations_of,
    is_terminating,
    labels_of,
    name_of,
    resource_version_of,
)
from sandlot.model.errors import NotRunning, SandboxFault, SandlotError, SetupError, Unsupported
from sandlot.model.network import Policy
from sandlot.model.sandbox import Diagnostic, Image, Limits, Spec
from sandlot.model.usage import Headroom, Usage
from sandlot.settings.schema import Settings

_USAGE_TIMEOUT = 5  # seconds


def capabilities(settings: Settings) -> frozenset[Capability]:
    return frozenset(
        {Capability.PAUSE, Capability.CPU_LIMIT, Capability.MEMORY_LIMIT}
        | ({Capability.USERS} if settings.pod_security == "baseline" else set())
        | ({Capability.EGRESS} if settings.pod_network_policy == "required" else set())
    )


class KubernetesBackend(Backend):
    snapshots: PodSnapshots

    def __init__(self, cluster: Cluster, settings: Settings) -> None:
        self.isolation = settings.pod_runtime_class or lister.DEFAULT_ISOLATION
        self.capabilities = capabilities(settings)
        self.volumes = NoVolumes()
        self._cluster = cluster
        self._settings = settings
        self._pods = Pods(cluster, settings)

    async def open(self, on_exit: Callable[[str], None]) -> dict[str, MachineStatus]:
        """Open the backend without changing the cluster, since other replicas may have work in progress."""
        cluster, settings, pods = self._cluster, self._settings, self._pods
        for name in "pod_kit_image", "pod_base_image", "secret_key":
            if not getattr(settings, name):
                raise SetupError(f"the Kubernetes backend needs the setting {name}. The Helm chart sets it.")
        network_policies.check_settings(settings)
        async with AsyncExitStack() as stack:
            server, self._probe_address = await network_policy_probe.listen(settings)
            if server:
                await stack.enter_async_context(server)
            await cluster.cache(PVC).ensure_synced()
            await pods.open()
            stack.push_async_callback(pods.close)
            self._lister = lister.Lister(
                cluster,
                manifests.hash_settings(settings),
                lambda name: on_exit(claims.machine_from_name(name)),
                self._notify_spares_changed,
            )
            stack.callback(self._lister.close)
            pods.on_missing = self._lister.record_exit
            self._data_movers = DataMovers(settings, pods)
            self.snapshots = PodSnapshots(cluster, settings, self._data_movers, self._inspect_machine)
            await self.snapshots.open()
            stack.push_async_callback(self.snapshots.close)
            disks = [cache for cache in (self._lister.claims, self.snapshots.volume_snapshots) if cache]
            self.images = pod_images = images.PodImages(
                cluster, settings, pods, self._probe_address, disks, self._delete_stale_helpers
            )
            await pod_images.pull_secrets.ensure_synced()
            self._exit_stack = stack.pop_all()
        return self._lister.list_machines()

    async def close(self) -> None:
        await self._exit_stack.aclose()

    def get_isolation(self, machine: str, image: Image) -> str:
        return self._lister.isolation(claims.claim_name(machine)) or self.isolation

    # Validation

    def check_limits(self, limits: Limits) -> None:
        if limits.memory_high_mb:
            raise Unsupported("Pods do not support memory_high. Remove it; memory_mb still applies.")

    def check_spec(self, spec: Spec, *, privileged: bool = False) -> None:
        super().check_spec(spec, privileged=privileged)
        if spec.image.runtime not in ("", self.isolation):  # the setting changed after the template was built
            message = (
                f"its template needs the runtime {spec.image.runtime}, and Pods here run on {self.isolation}."
            )
            raise Unsupported(message, field="template")
        user_name = spec.user.partition(":")[0]  # only the sandbox can resolve other user names
        if (user_name == "root" or user_name.isdecimal()) and user_name != str(self._settings.pod_user):
            self.require_capability(Capability.USERS)

    def check_policy(self, policy: Policy, *, privileged: bool = False) -> None:
        self._egress_rules(policy, privileged)

    def persists_path(self, image: Image, path: str) -> bool:
        return disk.persists_path(image, path)

    def headroom(self) -> Headroom:
        """Report unlimited headroom. The scheduler and the namespace's quota decide what fits."""
        return Headroom(100, sys.maxsize >> 20)

    # Disks

    async def reserve(self, machine: str, image: Image, disk_mb: int, snapshot: str) -> None:
        if self.snapshots.volume_snapshots and (source := await self.snapshots.data_source(snapshot)):
            await self._ensure_claim(machine, disk_mb, source, {})

    async def create(self, machine: str, image: Image, disk_mb: int, snapshot: str | None = None) -> None:
        if not snapshot:
            await self._ensure_claim(machine, disk_mb, None, Disk.from_image(image, disk_mb).to_annotation())
            return
        claim = await self._ensure_claim(machine, disk_mb, await self.snapshots.data_source(snapshot), {})
        await self._annotate(
            machine, (await self.snapshots.populate_claim(claim, snapshot, new=True)).to_annotation()
        )

    async def keep(self, machine: str) -> None:
        claim = self._lister.claims.get(name := claims.claim_name(machine))
        if not claim or claims.SPARE in labels_of(claim):
            await self._cluster.patch(
                PVC, name, {"metadata": {"labels": {claims.SPARE: None, claims.POOL: None}}}
            )

    async def offer_spare(self, machine: str) -> None:
        await self._cluster.patch(
            PVC, claims.claim_name(machine), {"metadata": {"labels": {claims.POOL: "true"}}}
        )

    def spares(self) -> list[Spare]:
        return self._lister.spares()

    async def discard_spare(self, machine: str) -> None:
        if await self._delete_claim_if(machine, claims.is_spare):
            await self._data_movers.delete_leftovers(name := claims.claim_name(machine))
            if pod := await self._cluster.get(POD, name):
                await self._pods.request_delete(pod, 0)

    async def delete(self, machine: str) -> int:
        """Delete a machine. If its PVC holds a record, the store deletes the PVC with the record."""
        name = claims.claim_name(machine)
        if not Disk.from_object(await self._cluster.get(PVC, name)):
            freed = 0
        else:
            freed = (await self.usage(machine)).disk_bytes
        await self._data_movers.delete_leftovers(name)
        if pod := await self._cluster.get(POD, name):
            await self._pods.request_delete(pod, 0)
        if not await self._delete_claim_if(machine, _has_no_record):
            with suppress(ObjectNotFound):
                await self._annotate(machine, {claims.DISK: None, BOOT_ID: None})
        return freed

    async def find(self, machine: str) -> MachineStatus | None:
        name = claims.claim_name(machine)
        claim, pod = await self._cluster.get(PVC, name), await self._cluster.get(POD, name)
        if not claim or not Disk.from_object(claim):
            return None
        if not pod and (boot_id := annotations_of(claim).get(BOOT_ID)):
            self._lister.record_exit(name, boot_id, notify=False)
        return lister.machine_status(claim, pod)

    # Pods

    async def start(self, machine: str, limits: Limits) -> None:
        self.check_limits(limits)
        claim, disk_info = await self._require_disk(machine)
        await self._data_movers.delete_leftovers(name_of(claim))
        if leftover := await self._cluster.get(POD, name_of(claim)):
            await self._pods.delete_and_wait(leftover, 0)
        pod = await self._pods.run(
            manifests.sandbox_pod(self._settings, claim, disk_info, limits, self._probe_address)
        )
        reference = (
            disk_info.reference
            if disk_info.pinned
            else images.pin_reference(disk_info.reference, claims.image_id_of(pod))
        )
        disk_info = replace(disk_info, reference=reference, pinned=True, seeded=True)
        try:
            await self._annotate(machine, disk_info.to_annotation() | {BOOT_ID: boot_id_of(pod)})
            self.guest(machine)  # raises if the Pod has ended, since exits during a start are not reported
        except SandlotError:
            with suppress(SandlotError):
                await self._pods.delete_and_wait(pod, 0)
            raise

    async def set_limits(self, machine: str, limits: Limits) -> None:
        self.check_limits(limits)
        pod = self._lister.pods.get(claims.claim_name(machine)) or await self._require_running_pod(machine)
        old = lister.limits_of(pod)
        if (old.cpu, old.memory_mb) != (limits.cpu, limits.memory_mb):
            self.require_capability(Capability.LIMIT_CHANGES)

    async def connect(self, machine: str, policy: Policy, *, privileged: bool) -> None:
        await self._pods.apply_egress_rules(
            await self._require_running_pod(machine), self._egress_rules(policy, privileged)
        )

    async def pause(self, machine: str) -> None:
        """Annotate the Pod before pausing, so that crash recovery knows to resume it."""
        pod = await self._require_running_pod(machine)
        await self._annotate_paused(pod, "true")
        try:
            await self._guest_for(pod).pause()
        except SandlotError:
            with suppress(SandlotError):
                await self.resume(machine)
            raise

    async def resume(self, machine: str) -> None:
        pod = await self._require_running_pod(machine)
        await self._guest_for(pod).resume()
        await self._annotate_paused(pod, None)

    async def stop(self, machine: str, grace: float) -> None:
        name = claims.claim_name(machine)
        used = None
        if pod := await self._cluster.get(POD, name):
            used = await self._agent_usage(machine)
            await self._pods.delete_and_wait(pod, grace)
        claim = self._lister.claims.get(name)
        if claim and (pod or BOOT_ID in annotations_of(claim)):

            def stopped(claim: Object) -> Object:
                annotations = claim["metadata"].setdefault("annotations", {})
                annotations.pop(BOOT_ID, None)
                if used and (disk_info := Disk.from_object(claim)):
                    annotations |= replace(disk_info, used_bytes=used.disk_bytes).to_annotation()
                return claim

            with suppress(ObjectNotFound):
                await self._cluster.update(PVC, name, stopped)

    def guest(self, machine: str) -> PodGuest:
        if not (boot_id := self._lister.current_boot_id(name := claims.claim_name(machine))):
            raise _not_running_error()
        return self._pods.guest(name, boot_id)

    def exit_reason(self, machine: str) -> Diagnostic | None:
        return self._lister.exit_reason(claims.claim_name(machine))

    async def usage(self, machine: str) -> Usage:
        if usage := await self._agent_usage(machine):
            return usage
        disk_info = Disk.from_object(self._lister.claims.get(claims.claim_name(machine)))
        return Usage(disk_bytes=disk_info.used_bytes if disk_info else 0)

    async def _agent_usage(self, machine: str) -> Usage | None:
        with suppress(SandlotError, TimeoutError):
            async with asyncio.timeout(_USAGE_TIMEOUT):
                return await self.guest(machine).usage()
        return None

    def _egress_rules(self, policy: Policy, privileged: bool) -> list[Object]:
        super().check_policy(policy, privileged=privileged)
        return network_policies.egress_rules(self._settings, policy, privileged=privileged)

    async def _ensure_claim(
        self, machine: str, disk_mb: int, source: str | None, annotations: Object
    ) -> Object:
        """Create or annotate the PVC. The store has already created it if the machine has a record."""
        blank = claims.manifest(machine, disk_mb, self._settings, source)
        blank["metadata"]["labels"][claims.SPARE] = "true"

        def change(claim: Object) -> Object:
            claim["metadata"]["annotations"] = annotations_of(claim) | annotations
            return claim

        return await self._cluster.update(PVC, name_of(blank), change, blank=blank)

    async def _delete_claim_if(self, machine: str, predicate: Callable[[Object], bool]) -> bool:
        """Delete the PVC if it matches, and return whether it is gone or terminating.

        If another replica writes a record to it first, that write wins.
        """
        while (claim := await self._cluster.get(PVC, claims.claim_name(machine))) and predicate(claim):
            with suppress(VersionConflict):
                await self._cluster.delete(PVC, name_of(claim), version=resource_version_of(claim))
                return True
        return not claim

    async def _annotate(self, machine: str, annotations: Object) -> None:
        await self._cluster.patch(PVC, claims.claim_name(machine), {"metadata": {"annotations": annotations}})

    async def _annotate_paused(self, pod: Object, paused: str | None) -> None:
        try:
            await self._cluster.patch(
                POD, name_of(pod), {"metadata": {"annotations": {claims.PAUSED: paused}}}
            )
        except ObjectNotFound:
            raise _not_running_error() from None

    async def _require_disk(self, machine: str) -> tuple[Object, Disk]:
        claim = await self._cluster.get(PVC, claims.claim_name(machine))
        if not claim or is_terminating(claim) or not (disk_info := Disk.from_object(claim)):
            raise SandboxFault("the sandbox has no disk in the cluster. Delete it.", code="disk_missing")
        return claim, disk_info

    async def _inspect_machine(self, machine: str) -> tuple[Object, Disk, PodGuest | None]:
        claim, disk_info = await self._require_disk(machine)
        pod = await self._cluster.get(POD, name_of(claim))
        if pod and not lister.is_running(pod):  # it may still write to the disk
            await self._pods.delete_and_wait(pod, 0)
        return claim, disk_info, self._guest_for(pod) if pod and lister.is_running(pod) else None

    async def _require_running_pod(self, machine: str) -> Object:
        pod = await self._cluster.get(POD, claims.claim_name(machine))
        if not pod or not lister.is_running(pod):
            raise _not_running_error()
        return pod

    def _guest_for(self, pod: Object) -> PodGuest:
        return self._pods.guest(name_of(pod), boot_id_of(pod))

    def _notify_spares_changed(self) -> None:
        if self.on_spares_changed:
            self.on_spares_changed()

    async def _delete_stale_helpers(self) -> None:
        """Delete helper Pods and temporary snapshots that crashed replicas left. Reads only the caches."""
        for pod in self._lister.pods.all():
            helper = labels_of(pod).get(metadata_keys.ROLE) == manifests.HELPER_ROLE and not is_terminating(
                pod
            )
            if helper and (claims.has_ended(pod) or images.age_seconds(pod) > manifests.HELPER_TTL):
                await self._pods.request_delete(pod, 0)
        await self.snapshots.delete_stale_temporaries()


def _has_no_record(claim: Object) -> bool:
    """Whether the backend may delete the PVC. With no spare label or disk annotation, the store owns it."""
    return not claims.has_record(claim) and (claims.is_spare(claim) or claims.DISK in annotations_of(claim))


def _not_running_error() -> NotRunning:
    return NotRunning("the sandbox is not running. Start it first.")

"""Snapshots: a CSI VolumeSnapshot if `pod_snapshot_class` is set, and otherwise a copy in a PVC."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext, suppress
from dataclasses import replace

from sandlot.backends.storage import SnapshotStore
from sandlot.kubernetes.backend.data_mover import DataMovers
from sandlot.kubernetes.backend.disk import Disk
from sandlot.kubernetes.backend.guest import PodGuest
from sandlot.kubernetes.backend.images import age_seconds
from sandlot.kubernetes.backend.manifests import HELPER_TTL, owner_references
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    PVC,
    VOLUME_SNAPSHOT,
    Kind,
    Object,
    ObjectNotFound,
    RequestRejected,
    is_terminating,
    labels_of,
    name_of,
)
from sandlot.model.errors import Conflict, NotFound, SandboxFault, SandlotError, SetupError
from sandlot.settings.schema import Settings

_ROLE = "snapshot"
# Marks an object that serves one fork or restore, and is collected if that is interrupted.
_TEMPORARY_LABEL = "sandlot/passing"
_FREEZE_TIMEOUT = 120  # seconds that a sandbox stays frozen while the storage takes the snapshot

# Returns a machine's PVC, its disk, and its agent client if it is running.
InspectMachine = Callable[[str], Awaitable[tuple[Object, Disk, PodGuest | None]]]


class PodSnapshots(SnapshotStore):
    def __init__(
        self, cluster: Cluster, settings: Settings, data_movers: DataMovers, inspect: InspectMachine
    ) -> None:
        self.volume_snapshots = cluster.cache(VOLUME_SNAPSHOT) if settings.pod_snapshot_class else None
        self._cluster = cluster
        self._settings = settings
        self._data_movers = data_movers
        self._inspect_machine = inspect
        # Data movers that are kept for a fork's copies, by PVC.
        self._retained_movers: dict[str, AsyncExitStack] = {}
        self._temporary_claims = cluster.cache(PVC).add_index(
            lambda claim: labels_of(claim).keys() & {_TEMPORARY_LABEL}
        )

    async def open(self) -> None:
        try:
            if self.volume_snapshots:
                await self.volume_snapshots.ensure_synced()
        except ObjectNotFound:
            raise SetupError(
                "pod_snapshot_class is set, but the cluster lacks snapshot.storage.k8s.io/v1. "
                "Install its CRDs and controller, or remove the setting to have disks copied."
            ) from None

    async def close(self) -> None:
        while self._retained_movers:
            await self._retained_movers.popitem()[1].aclose()

    async def take(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        claim, disk, guest = await self._inspect_machine(machine)
        metadata: Object = {"name": _object_name(snapshot), "labels": metadata_keys.base_labels(_ROLE)}
        if uses:
            metadata["labels"][_TEMPORARY_LABEL] = "true"
        try:
            if self.volume_snapshots and claim["status"].get("phase") == "Bound":
                disk = replace(disk, used_bytes=(await guest.usage()).disk_bytes) if guest else disk
                await self._create_volume_snapshot(
                    metadata | {"annotations": disk.to_annotation()}, claim, guest
                )
                return disk.used_bytes
            return await self._copy_to_claim(metadata, guest or claim, disk, keep_mover=bool(uses))
        except BaseException:
            with suppress(SandlotError):
                await self.delete(snapshot)
            raise

    async def restore(self, machine: str, snapshot: str) -> None:
        claim, old, _ = await self._inspect_machine(machine)
        if (await self._find(snapshot))[2].workdir != old.workdir:
            message = "the snapshot has a different working directory. Create a sandbox from it instead."
            raise Conflict(message, code="snapshot_mismatch", field="snapshot")
        disk = await self.populate_claim(claim, snapshot, new=False)
        disk = replace(old, seeded=disk.seeded, used_bytes=disk.used_bytes)
        await self._cluster.patch(PVC, name_of(claim), {"metadata": {"annotations": disk.to_annotation()}})

    async def delete(self, snapshot: str) -> None:
        name = _object_name(snapshot)
        if retained := self._retained_movers.pop(name, None):
            await retained.aclose()
        await self._data_movers.delete_leftovers(name)
        if not await self._cluster.delete(PVC, name):
            # The snapshot class may have been set earlier.
            with nullcontext() if self.volume_snapshots else suppress(RequestRejected):
                await self._cluster.delete(VOLUME_SNAPSHOT, name)

    async def data_source(self, snapshot: str) -> str | None:
        """Return the name of the VolumeSnapshot for a new PVC's dataSource, or None for a copied PVC."""
        kind, found, _ = await self._find(snapshot)
        return name_of(found) if kind is VOLUME_SNAPSHOT else None

    async def populate_claim(self, claim: Object, snapshot: str, *, new: bool) -> Disk:
        """Fill a PVC from the snapshot, and return the snapshot's disk."""
        kind, found, disk = await self._find(snapshot)
        if kind is PVC:
            await self._data_movers.copy(found, claim, disk.size_mb)
        elif not new or claim["spec"].get("dataSource", {}).get("name") != name_of(found):
            # A PVC's dataSource is immutable and this PVC holds the record, so copy from a temporary PVC.
            scratch = claims.manifest(
                f"scratch-{secrets.token_hex(8)}", disk.size_mb, self._settings, name_of(found)
            )
            scratch["metadata"]["labels"] = metadata_keys.base_labels(_ROLE) | {_TEMPORARY_LABEL: "true"}
            scratch["metadata"]["ownerReferences"] = owner_references(PVC, claim)
            scratch = await self._cluster.create(PVC, scratch)
            try:
                await self._data_movers.copy(scratch, claim, disk.size_mb)
            finally:
                with suppress(SandlotError):
                    await self._cluster.delete(PVC, name_of(scratch))
        return disk

    async def delete_stale_temporaries(self) -> None:
        volume_snapshots = (
            [each for each in self.volume_snapshots.all() if _TEMPORARY_LABEL in labels_of(each)]
            if self.volume_snapshots
            else []
        )
        for kind, temporary in (
            (PVC, self._temporary_claims.get(_TEMPORARY_LABEL)),
            (VOLUME_SNAPSHOT, volume_snapshots),
        ):
            for found in temporary:
                if age_seconds(found) > HELPER_TTL and not is_terminating(found):
                    await self._cluster.delete(kind, name_of(found))

    async def _find(self, snapshot: str) -> tuple[Kind, Object, Disk]:
        for kind in PVC, VOLUME_SNAPSHOT:
            with nullcontext() if kind is PVC or self.volume_snapshots else suppress(RequestRejected):
                found = await self._cluster.get(kind, _object_name(snapshot))
                if found and not is_terminating(found) and (disk := Disk.from_object(found)):
                    return kind, found, disk
        raise NotFound("the snapshot has been deleted.", code="snapshot_not_found")

    async def _copy_to_claim(
        self, metadata: Object, source: Object | PodGuest, disk: Disk, *, keep_mover: bool
    ) -> int:
        manifest = claims.manifest("", disk.size_mb, self._settings) | {"metadata": metadata}
        target = await self._cluster.create(PVC, manifest)
        if keep_mover:
            self._retained_movers[name_of(target)] = stack = AsyncExitStack()
            await stack.enter_async_context(self._data_movers.acquire(target))
        disk = replace(disk, used_bytes=await self._data_movers.copy(source, target, disk.size_mb))
        await self._cluster.patch(PVC, name_of(target), {"metadata": {"annotations": disk.to_annotation()}})
        return disk.used_bytes

    async def _create_volume_snapshot(self, metadata: Object, claim: Object, guest: PodGuest | None) -> None:
        spec = {
            "volumeSnapshotClassName": self._settings.pod_snapshot_class,
            "source": {"persistentVolumeClaimName": name_of(claim)},
        }
        async with guest.frozen() if guest else nullcontext():
            await self._cluster.create(VOLUME_SNAPSHOT, {"metadata": metadata, "spec": spec})
            await self._wait_for_status(metadata["name"], "creationTime", _FREEZE_TIMEOUT)
        await self._wait_for_status(metadata["name"], "readyToUse", self._settings.pod_start_timeout)

    async def _wait_for_status(self, name: str, field: str, timeout: float) -> None:
        """Wait for a status field. The controller retries after errors, so only a lasting error counts."""

        def status(found: Object | None) -> Object:
            return (found or {}).get("status") or {}

        assert self.volume_snapshots
        loop, advice = asyncio.get_running_loop(), "Have the operator check pod_snapshot_class."
        deadline = loop.time() + timeout
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(self._settings.pod_schedule_timeout, deadline - loop.time())):
                    await self.volume_snapshots.wait_for(
                        name, lambda found: not found or status(found).get(field)
                    )
            if status(found := self.volume_snapshots.get(name)).get(field):
                return
            error = (status(found).get("error") or {}).get("message")
            if error or not found or loop.time() >= deadline:
                detail = error or (f"it was not done in {timeout:g} s" if found else "it was deleted")
                message = f"the cluster could not take the snapshot: {detail[:1000]}. {advice}"
                raise SandboxFault(message, code="snapshot_failed")


def _object_name(snapshot: str) -> str:
    return f"sandlot-snapshot-{metadata_keys.digest(snapshot)}"

"""Each tenant's volumes, volume snapshots and mounts.

A sandbox's record always lists everything that is mounted in it, and may list more. Lock order: the sandbox
first, then the volume.
"""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import TypeVar

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.quotas.admission import Admission
from sandlot.core.records import SandboxRecords
from sandlot.core.storage.catalog import VOLUME, VOLUME_SNAPSHOT, Catalog
from sandlot.core.storage.mounts import allowed_root, check_no_conflicts, normalize_path
from sandlot.core.storage.volume_files import VolumeFiles
from sandlot.core.storage.volume_inodes import Inodes
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandboxFault, SandlotError
from sandlot.model.guest import GuestPath
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.sandbox import Sandbox, SandboxQuery, SandboxRef, State
from sandlot.model.stored import ResourceMetadata
from sandlot.model.volumes import Mount, Volume, VolumeSnapshot

T = TypeVar("T")

log = logging.getLogger(__name__)

_TIMEOUT = 30  # seconds for the agent to make a mount point
_STOPPED_STATES = (State.STOPPED, State.FAILED)


class Volumes:
    def __init__(self, context: Context, records: SandboxRecords, admission: Admission) -> None:
        self._context = context
        self._backend = context.backend
        self._records = records
        self._admission = admission
        self._locks = context.coordinator.locks("volumes")
        self._volumes = Catalog(context, VOLUME, Volume, self._delete_data)
        self._snapshots = Catalog(context, VOLUME_SNAPSHOT, VolumeSnapshot, self._delete_data)
        self.files = VolumeFiles(context, admission, self._volumes, self._mount)

    async def open(self) -> None:
        """Delete unfinished volumes and volume snapshots. Call it after sandbox recovery."""
        await self._volumes.recover()
        await self._snapshots.recover()

    async def create(self, caller: Caller, metadata: ResourceMetadata, size_mb: int | None = None) -> Volume:
        validation.require_scope(caller, Scope.WRITE)
        self._backend.require_capability(Capability.VOLUMES)
        maximum = self._context.settings.max_volume_gb
        if size_mb is None:
            size_mb = math.floor(min(self._context.settings.default_volume_gb, maximum) * 1024)
        validation.check_range("size_gb", size_mb / 1024, validation.MIN_DISK_MB / 1024, maximum)
        volume = self._volumes.new_record(caller.owner, metadata, size_bytes=size_mb << 20)

        async def make() -> int:
            self._admission.check_disk()
            await self._backend.volumes.create(volume.id, volume.size_bytes >> 20)
            return volume.size_bytes

        adding = self._volumes.add(volume, caller.name, self._admission.admit_storage, make)
        return await self._context.tasks.shield(adding)

    async def get(self, caller: Caller, ref: str) -> Volume:
        return await self._volumes.get(caller, ref, Scope.READ)

    async def find(self, caller: Caller) -> list[Volume]:
        validation.require_scope(caller, Scope.READ)
        return await self._volumes.list_for_owner(caller.owner)

    async def sandboxes_using(self, volume: Volume) -> list[Sandbox]:
        """Return the sandboxes that mount the volume, including stopped ones."""
        found = await self._context.store.find(
            SandboxQuery(volume.owner, SandboxQuery().states - {State.DELETING})
        )
        return [each for each in found if any(mount.volume == volume.id for mount in each.spec.mounts)]

    async def delete(self, caller: Caller, ref: str) -> None:
        """Delete a volume and its snapshots."""

        async def work(volume: Volume) -> None:
            self._require_unused(
                volume, await self.sandboxes_using(volume), "Unmount it there, or delete them"
            )
            for snapshot in await self._snapshots_of(volume):
                await self._snapshots.remove(snapshot, caller.name)
            await self._volumes.remove(volume, caller.name)

        await self._change(caller, ref, work)

    async def fork(self, caller: Caller, ref: str, metadata: ResourceMetadata) -> Volume:
        async def work(volume: Volume) -> Volume:
            fork = self._volumes.new_record(
                volume.owner, metadata, size_bytes=volume.size_bytes, source=volume.id
            )

            async def make() -> int:
                await self._copy(volume.id, fork.id)
                return fork.size_bytes

            return await self._volumes.add(fork, caller.name, self._admission.admit_storage, make)

        return await self._change(caller, ref, work)

    async def take_snapshot(self, caller: Caller, ref: str, metadata: ResourceMetadata) -> VolumeSnapshot:
        async def work(volume: Volume) -> VolumeSnapshot:
            size = await self._backend.volumes.size(volume.id)
            snapshot = self._snapshots.new_record(volume.owner, metadata, size_bytes=size, volume=volume.id)
            return await self._snapshots.add(
                snapshot,
                caller.name,
                self._admission.admit_storage,
                lambda: self._copy(volume.id, snapshot.id),
                matches=lambda other: other.volume == volume.id,
            )

        return await self._change(caller, ref, work)

    async def list_snapshots(self, caller: Caller, ref: str) -> list[VolumeSnapshot]:
        return await self._snapshots_of(await self.get(caller, ref))

    async def get_snapshot(self, caller: Caller, ref: str, snapshot: str) -> VolumeSnapshot:
        return await self._get_snapshot(await self.get(caller, ref), snapshot)

    async def delete_snapshot(self, caller: Caller, ref: str, snapshot: str) -> None:
        async def work(volume: Volume) -> None:
            await self._snapshots.remove(await self._get_snapshot(volume, snapshot), caller.name)

        await self._change(caller, ref, work)

    async def restore(self, caller: Caller, ref: str, snapshot: str) -> Volume:
        async def work(volume: Volume) -> Volume:
            source = await self._get_snapshot(volume, snapshot)
            live = [each for each in await self.sandboxes_using(volume) if each.state not in _STOPPED_STATES]
            self._require_unused(volume, live, "Unmount it there, or stop them")
            await self._copy(source.id, volume.id)
            await self._context.store.append([self._volumes.event(volume, "restored", caller.name)])
            return volume

        return await self._change(caller, ref, work)

    async def resolve(self, caller: Caller, mounts: tuple[Mount, ...]) -> tuple[Mount, ...]:
        """Validate a new sandbox's mounts, and return them in the form to store."""
        resolved: list[Mount] = []
        for mount in mounts:
            resolved.append(await self._resolve(caller.owner, mount))
            check_no_conflicts(resolved)
        return tuple(resolved)

    async def attach(self, sandbox: Sandbox) -> None:
        """Apply the sandbox's mounts to a machine that has just been started or claimed."""
        for mount in sandbox.spec.mounts:
            await self._mount(sandbox.owner, sandbox.machine, mount, sandbox.spec.user)

    async def mount(self, caller: Caller, ref: SandboxRef, request: Mount) -> Mount:
        """Add a mount. It takes effect now if the sandbox is running, and at every later start."""

        async def work(sandbox: Sandbox) -> Mount:
            mount = await self._resolve(sandbox.owner, request)
            check_no_conflicts(mounts := (*sandbox.spec.mounts, mount))
            if sandbox.state not in (State.RUNNING, *_STOPPED_STATES):
                raise NotRunning(f"the sandbox is {sandbox.state}. Resume it first.", state=sandbox.state)
            async with self._locks.hold(mount.volume):
                await self._resolve(sandbox.owner, mount)  # raises if the volume was deleted meanwhile
                await self._save(sandbox, mounts)
            try:
                if sandbox.state is State.RUNNING:
                    await self._mount(sandbox.owner, sandbox.machine, mount, sandbox.spec.user)
            except Exception:
                await self._records.save(sandbox)
                raise
            await self._emit_event(sandbox, "sandbox.mounted", caller, mount)
            return mount

        return await self._records.change_as_caller(caller, ref, work)

    async def unmount(self, caller: Caller, ref: SandboxRef, path: str) -> None:
        async def work(sandbox: Sandbox) -> None:
            wanted = normalize_path("path", path)
            if not (mount := next((each for each in sandbox.spec.mounts if each.path == wanted), None)):
                raise NotFound(f"nothing is mounted at {wanted}.", code="mount_not_found")
            async with self._locks.hold(mount.volume):
                await self._backend.volumes.unmount(sandbox.machine, mount)
            await self._save(sandbox, tuple(each for each in sandbox.spec.mounts if each != mount))
            await self._emit_event(sandbox, "sandbox.unmounted", caller, mount)

        await self._records.change_as_caller(caller, ref, work)

    def inodes(self, caller: Caller, ref: str) -> Inodes:
        """The volume's files, with numeric owners and modes."""
        return Inodes(self.files, caller, ref)

    async def _resolve(self, owner: Owner, mount: Mount) -> Mount:
        if bool(mount.volume) == bool(mount.host_path):
            raise Invalid("a mount needs either volume or host_path.", field="volume")
        self._backend.require_capability(Capability.VOLUMES if mount.volume else Capability.HOST_MOUNTS)
        mount = replace(mount, path=normalize_path("path", mount.path), mounted_at=self._context.now())
        if mount.volume:
            return replace(mount, volume=(await self._volumes.get_for_owner(owner, mount.volume)).id)
        path = normalize_path("host_path", mount.host_path)
        root = allowed_root(self._context.settings, owner, path, mount.read_only)
        return replace(mount, host_path=path, host_root=root)

    async def _mount(self, owner: Owner, machine: str, mount: Mount, user: str = "") -> None:
        """Mount in a machine.

        `user` becomes the owner of new directories, and of a volume that no other user owns.
        """
        guest, mount_point = (
            self._backend.guest(machine),
            GuestPath(mount.path, "/", user or "0", deputy=True),
        )
        try:
            async with asyncio.timeout(_TIMEOUT):
                try:
                    await guest.make_directory(mount_point, True)
                except Invalid as error:
                    if error.code != "unknown_user":
                        raise
                    await guest.make_directory(replace(mount_point, user="0"), True)
        except TimeoutError:
            raise SandboxFault(f"the sandbox took too long to make {mount.path}. Try again.") from None
        async with self._locks.hold(mount.volume):
            # Resolve it again: the volume may have been deleted, or the allowlist changed.
            await self._backend.volumes.mount(machine, await self._resolve(owner, mount))
        if user and mount.volume and not mount.read_only:
            try:
                await guest.claim_volume(mount_point)
            except SandlotError as error:  # an older agent may not support this; the mount still works
                log.warning(
                    "the volume %s keeps its owner in the machine %s: %s", mount.volume, machine, error
                )

    async def _save(self, sandbox: Sandbox, mounts: tuple[Mount, ...]) -> None:
        await self._records.save(replace(sandbox, spec=replace(sandbox.spec, mounts=mounts)))

    async def _emit_event(self, sandbox: Sandbox, type: str, caller: Caller, mount: Mount) -> None:
        event_data = {"path": mount.path, "volume_id": mount.volume, "host_path": mount.host_path}
        await self._context.store.append([self._records.event(sandbox, type, caller.name, **event_data)])

    async def _change(self, caller: Caller, ref: str, work: Callable[[Volume], Awaitable[T]]) -> T:
        """Run `work` under the volume's lock, even if the caller disconnects."""
        found = await self._volumes.get(caller, ref, Scope.WRITE)

        async def run_locked() -> T:
            async with self._locks.hold(found.id):
                return await work(await self._volumes.get_for_owner(found.owner, found.id))

        return await self._context.tasks.shield(run_locked())

    def _require_unused(self, volume: Volume, users: list[Sandbox], advice: str) -> None:
        if users:
            names = ", ".join(each.name for each in users[:5])
            raise Conflict(f"the volume is mounted in {names}. {advice}.", code="volume_in_use")
        if self.files.is_open(volume):
            raise Conflict("a file operation is using the volume. Try again shortly.", code="volume_in_use")

    async def _snapshots_of(self, volume: Volume) -> list[VolumeSnapshot]:
        return [
            each for each in await self._snapshots.list_for_owner(volume.owner) if each.volume == volume.id
        ]

    async def _get_snapshot(self, volume: Volume, ref: str) -> VolumeSnapshot:
        return await self._snapshots.get_for_owner(volume.owner, ref, lambda each: each.volume == volume.id)

    async def _copy(self, source: str, target: str) -> int:
        with self._admission.reserve_disk(await self._backend.volumes.size(source)):
            return await self._backend.volumes.copy(source, target)

    async def _delete_data(self, id: str) -> None:
        await self._backend.volumes.delete(id)

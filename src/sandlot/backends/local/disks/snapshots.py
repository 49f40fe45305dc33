"""Snapshots as copies of a disk, each in a directory like a machine's."""

import asyncio
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local.gvisor import checkpoint
from sandlot.backends.local.gvisor.container import GvisorContainer
from sandlot.backends.local.gvisor.saved_memory import SavedMemory
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.machine_files import MachineFiles
from sandlot.backends.local.runtime.container import Container
from sandlot.backends.local.step_errors import translate_os_errors
from sandlot.backends.storage import SnapshotStore
from sandlot.model.errors import NotFound
from sandlot.settings.durable import fsync_path


class LocalSnapshots(SnapshotStore):
    def __init__(self, layout: Layout, running: Mapping[str, Container]) -> None:
        self._layout = layout
        self._disks = layout.disks
        self._running = running
        self._single_use: set[str] = set()  # snapshots that are moved, not copied, to their one machine

    def recover(self) -> None:
        """Clean up after a crash. Call before adoption: a frozen machine cannot reply or be killed."""
        for directory in self._layout.machines, self._layout.trash:
            self._disks.recover(directory)
        for unfinished in self._layout.machines.glob("*/*.restoring"):
            self._disks.remove(unfinished)
        for files in map(self._layout.files, self._layout.snapshots.iterdir()):
            if files.spare_marker.exists() or not files.disk.exists():
                host.remove_tree(files.directory)

    async def take(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        return await self._take(machine, snapshot, uses)

    async def take_with_memory(self, machine: str, snapshot: str, *, uses: int | None = None) -> int:
        """Snapshot disk and memory. A checkpoint ends the source, so it too is restored afterwards."""
        if not isinstance(gvisor_container := self._running.get(machine), GvisorContainer):
            return await super().take_with_memory(machine, snapshot)
        with translate_os_errors("save the sandbox's memory"):
            hibernated, paused = (
                not gvisor_container.kernel_pid,
                bool(gvisor_container.kernel_pid) and gvisor_container.cgroup.is_frozen(),
            )
            await checkpoint.hibernate(gvisor_container)
            try:
                return (
                    await self._take(machine, snapshot, uses, gvisor_container.memory)
                    + gvisor_container.memory.size()
                )
            finally:
                if not hibernated:
                    await checkpoint.resume_after_copy(gvisor_container, paused=paused)

    async def _take(
        self, machine: str, snapshot: str, uses: int | None, memory: SavedMemory | None = None
    ) -> int:
        source, files = self._layout.machine(machine), self._files(snapshot)
        writers = [self._running[machine]] if machine in self._running else []
        with translate_os_errors("take the snapshot"):
            files.directory.mkdir(mode=0o700)
            try:
                files.spare_marker.touch()
                shutil.copyfile(source.metadata, files.metadata)
                await self._disks.copy_consistent(source.disk, files.disk, lambda: writers)
                if memory:
                    await asyncio.to_thread(memory.copy_to, SavedMemory(files.directory))
                if uses == 1:
                    self._single_use.add(snapshot)
                if uses is None:
                    await asyncio.to_thread(self._make_durable, files)
            except Exception:
                await self.delete(snapshot)
                raise
        return await self._disks.allocated_bytes(files.disk)

    async def restore(self, machine: str, snapshot: str) -> None:
        with translate_os_errors("restore the snapshot"):
            await asyncio.to_thread(self._restore, self._layout.machine(machine), snapshot)

    async def restore_with_memory(self, machine: str, snapshot: str) -> None:
        if not self._layout.machine(machine).gvisor_marker.exists():
            return await super().restore_with_memory(machine, snapshot)
        with translate_os_errors("restore the snapshot"):
            return await asyncio.to_thread(
                self._restore, self._layout.machine(machine), snapshot, memory=True
            )

    async def delete(self, snapshot: str) -> None:
        self._single_use.discard(snapshot)
        with translate_os_errors("delete the snapshot"):
            await asyncio.to_thread(self._disks.remove, self._files(snapshot).disk)
            await asyncio.to_thread(host.remove_tree, self._files(snapshot).directory)

    def copy_to(self, snapshot: str, target: Path, *, memory: bool = False) -> None:
        """Copy a snapshot's disk to `target`.

        The agent's state is kept only if `memory` is set and the snapshot has saved memory. Otherwise it is
        deleted, so that the copy does not list the source's commands.
        """
        source = self._files(snapshot).disk
        try:
            (os.rename if snapshot in self._single_use else self._disks.copy)(source, target)
        except FileNotFoundError:
            raise NotFound("the snapshot has been deleted.", code="snapshot_not_found") from None
        if not (memory and (saved := SavedMemory(source.parent)).saved.exists()):
            self._disks.remove_agent_state(target)
        elif target.name == source.name:
            saved.copy_to(SavedMemory(target.parent))

    def _files(self, snapshot: str) -> MachineFiles:
        return self._layout.files(self._layout.snapshots / snapshot)

    def _make_durable(self, files: MachineFiles) -> None:
        self._disks.sync(files.disk)
        fsync_path(files.metadata)
        files.spare_marker.unlink()
        fsync_path(files.directory)
        fsync_path(self._layout.snapshots)

    def _restore(self, files: MachineFiles, snapshot: str, *, memory: bool = False) -> None:
        scratch = files.disk.with_suffix(".restoring")
        try:
            self.copy_to(snapshot, scratch, memory=memory)
            self._disks.sync(scratch)
            SavedMemory(files.directory).delete()
            self._disks.replace(scratch, files.disk)
            fsync_path(files.directory)
            if memory:  # last, or a crash could pair the new memory with the old disk
                SavedMemory(self._files(snapshot).directory).copy_to(SavedMemory(files.directory))
        finally:
            self._disks.remove(scratch)

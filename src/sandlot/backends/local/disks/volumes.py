"""Volumes: disks that machines share. A volume is attached only while a sandbox mounts it."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks import hot_mounts
from sandlot.backends.local.disks.filesystems import closing_fd
from sandlot.backends.local.disks.interface import RunningContainer
from sandlot.backends.local.gvisor import mounts
from sandlot.backends.local.gvisor.container import GvisorContainer
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.runtime.container import Container
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.backends.local.step_errors import translate_os_errors
from sandlot.backends.storage import VolumeStore
from sandlot.model.errors import Conflict, Invalid, NotRunning
from sandlot.model.volumes import Mount
from sandlot.settings.durable import fsync_path


class LocalVolumes(VolumeStore):
    def __init__(self, layout: Layout, running: Mapping[str, Container]) -> None:
        self._layout = layout
        self._disks = layout.disks
        self._running = running

    def recover(self) -> None:
        self._disks.recover(self._layout.volumes)
        for unfinished in self._layout.volumes.glob("*/*.new"):
            self._disks.remove(unfinished)

    async def create(self, volume: str, size_mb: int) -> None:
        with translate_os_errors("create the volume"):
            async with self._atomic_replace(volume) as scratch:
                await asyncio.to_thread(self._disks.make_volume, scratch, size_mb, self._layout.first_id)

    async def size(self, volume: str) -> int:
        with translate_os_errors("measure the volume"):
            return await self._disks.volume_size(self._disk(volume))

    async def copy(self, source: str, volume: str) -> int:
        with translate_os_errors("copy the volume"):
            async with self._atomic_replace(volume) as scratch:
                if not await self._disks.is_released(
                    self._disk(volume), lambda: self._containers_using(volume)
                ):
                    raise Conflict("the volume is still mounted. Try again shortly.", code="volume_in_use")
                await self._disks.copy_consistent(
                    self._disk(source), scratch, lambda: self._containers_using(source)
                )
        return await self._disks.allocated_bytes(self._disk(volume))

    async def delete(self, volume: str) -> None:
        with translate_os_errors("delete the volume"):
            await asyncio.to_thread(host.remove_tree, self._disk(volume).parent)

    async def mount(self, machine: str, mount: Mount) -> None:
        if not (container := self._running.get(machine)):
            raise NotRunning("the sandbox is not running. Start it first.")

        def add_volume_mount(path: str) -> None:
            with (
                self._disks.detached_mount(self._disk(mount.volume))
                if mount.volume
                else _open_host_directory(mount) as tree
            ):
                sys.restrict_mount(tree, read_only=mount.read_only)
                hot_mounts.add_mount(container, tree, path, anywhere=isinstance(container, GvisorContainer))

        with translate_os_errors(f"mount {mount.path}"):
            if isinstance(container, GvisorContainer):
                await mounts.mount(
                    container, mount, add_volume_mount, lambda: self._remove_mount(container, mount)
                )
            else:
                await run_in_new_thread(lambda: add_volume_mount(mount.path))

    async def unmount(self, machine: str, mount: Mount) -> None:
        if not (container := self._running.get(machine)):
            return

        with translate_os_errors(f"unmount {mount.path}"):
            if isinstance(container, GvisorContainer):
                await mounts.unmount(container, mount, lambda: self._remove_mount(container, mount))
            else:
                await run_in_new_thread(lambda: self._remove_mount(container, mount))

    def _remove_mount(self, container: Container, mount: Mount) -> None:
        # gVisor's gofer keeps files open that no process uses.
        lazily = isinstance(container, GvisorContainer)
        if mount.volume:
            with self._disks.mount_identity(self._disk(mount.volume)) as identity:
                if identity:
                    hot_mounts.remove_mount(container, identity, lazily=lazily)
        else:
            with _open_host_directory(mount) as tree:
                hot_mounts.remove_mount(
                    container, (os.stat(tree).st_dev, os.stat(tree).st_ino), lazily=lazily
                )

    def _disk(self, volume: str) -> Path:
        return self._layout.volumes / volume / self._disks.name

    def _containers_using(self, volume: str) -> Iterator[RunningContainer]:
        return self._disks.containers_using(
            self._disk(volume), (it for it in self._running.values() if it.pid)
        )

    @asynccontextmanager
    async def _atomic_replace(self, volume: str) -> AsyncIterator[Path]:
        """Yield a temporary path, which replaces the volume's disk if the block succeeds."""
        scratch = self._disk(volume).with_suffix(".new")
        scratch.parent.mkdir(mode=0o700, exist_ok=True)
        try:
            yield scratch
            await asyncio.to_thread(self._install, scratch, self._disk(volume))
        finally:
            await asyncio.to_thread(self._disks.remove, scratch)

    def _install(self, scratch: Path, disk: Path) -> None:
        self._disks.sync(scratch)
        self._disks.replace(scratch, disk)
        fsync_path(disk.parent)
        fsync_path(self._layout.volumes)


@contextmanager
def _open_host_directory(mount: Mount) -> Iterator[int]:
    """Open a host directory without following symlinks, which a sandbox could have created there."""
    sys.unshare(sys.CLONE_NEWNS)  # a non-root user can mount only in its own namespace
    below = os.path.relpath(mount.host_path, mount.host_root)
    try:
        with closing_fd(os.open(mount.host_root, os.O_PATH)) as allowed:
            directory = sys.openat2(allowed, below, sys.RESOLVE_BENEATH | sys.RESOLVE_NO_SYMLINKS)
    except OSError:
        message = f"the host has no directory {mount.host_path} that is reached without a symbolic link."
        raise Invalid(message, field="host_path") from None
    with closing_fd(directory), closing_fd(sys.open_tree(f"/proc/self/fd/{directory}")) as tree:
        yield tree

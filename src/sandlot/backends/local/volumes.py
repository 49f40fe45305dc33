"""Volumes as ext4 images. One loop device has each, and only sandboxes' mounts keep it attached."""

import asyncio
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from sandlot.backends.local import disk, filesystems, grafts, host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.compute import Compute
from sandlot.backends.local.filesystems import closing
from sandlot.backends.local.launch import on_own_thread
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.steps import step
from sandlot.backends.storage import VolumeStore
from sandlot.model.errors import Conflict, Invalid, NotRunning
from sandlot.model.volumes import Mount
from sandlot.settings.durable import sync

_TOP_INODE = 2  # in every ext4


class LocalVolumes(VolumeStore):
    def __init__(self, layout: Layout, running: Mapping[str, Compute]) -> None:
        self._layout = layout
        self._running = running

    def recover(self) -> None:
        filesystems.thaw_all(self._layout.volumes)
        for unfinished in self._layout.volumes.glob("*/*.new"):
            unfinished.unlink()

    async def create(self, volume: str, size_mb: int) -> None:
        def make() -> None:
            disk.format_disk(scratch, size_mb)
            with filesystems.opened(scratch) as top:
                os.rmdir("lost+found", dir_fd=top)  # many programs want an empty directory
                os.chown(top, self._layout.first_id, self._layout.first_id)
                os.chmod(top, 0o777)
            filesystems.is_released(scratch)
            self._install(scratch)

        with step("make the volume"), self._scratch(volume) as scratch:
            await asyncio.to_thread(make)

    async def size(self, volume: str) -> int:
        def measure() -> int:
            if not disk.is_attached(image := self._image(volume)):
                return disk.allocated(image)
            with filesystems.opened(image) as top:  # what is not yet flushed shows only here
                space = os.statvfs(top)
            return max((space.f_blocks - space.f_bfree) * space.f_frsize, disk.allocated(image))

        with step("measure the volume"):
            return await asyncio.to_thread(measure)

    async def copy(self, source: str, volume: str) -> int:
        image = self._image(source)
        with step("copy the volume"), self._scratch(volume) as scratch:
            if not await asyncio.to_thread(filesystems.is_released, self._image(volume)):
                raise Conflict("the volume is still mounted. Try again shortly.", code="volume_in_use")
            await filesystems.copy_at_one_instant(image, scratch, lambda: self._users(image))
            await asyncio.to_thread(self._install, scratch)
        return disk.allocated(self._image(volume))

    async def delete(self, volume: str) -> None:
        with step("delete the volume"):
            await asyncio.to_thread(host.erase, self._image(volume).parent)

    async def mount(self, machine: str, mount: Mount) -> None:
        if not (compute := self._running.get(machine)):
            raise NotRunning("the sandbox is not running. Start it first.")

        def work() -> None:
            with filesystems.mounted(self._image(mount.volume)) if mount.volume else _bind(mount) as tree:
                sys.restrict_mount(tree, read_only=mount.read_only)
                grafts.graft(compute, tree, mount.path)

        with step(f"mount {mount.path}"):
            await on_own_thread(work)

    async def unmount(self, machine: str, mount: Mount) -> None:
        if not (compute := self._running.get(machine)):
            return

        def work() -> None:
            if mount.volume:
                with filesystems.device_of(self._image(mount.volume)) as device:
                    if device:
                        grafts.prune(compute, (os.stat(device).st_rdev, _TOP_INODE))
            else:
                with _bind(mount) as tree:
                    grafts.prune(compute, (os.stat(tree).st_dev, os.stat(tree).st_ino))

        with step(f"unmount {mount.path}"):
            await on_own_thread(work)

    def _image(self, volume: str) -> Path:
        return self._layout.volumes / volume / "disk.img"

    def _users(self, image: Path) -> Iterator[Compute]:
        with filesystems.device_of(image) as device:
            for compute in self._running.values() if device else ():
                if f" - ext4 {device} ".encode() in Path(f"/proc/{compute.pid}/mountinfo").read_bytes():
                    yield compute

    @contextmanager
    def _scratch(self, volume: str) -> Iterator[Path]:
        scratch = self._image(volume).with_suffix(".new")
        scratch.parent.mkdir(mode=0o700, exist_ok=True)
        try:
            yield scratch
        finally:
            scratch.unlink(missing_ok=True)

    def _install(self, scratch: Path) -> None:
        sync(scratch)
        scratch.rename(scratch.with_suffix(".img"))
        sync(scratch.parent)
        sync(self._layout.volumes)


@contextmanager
def _bind(mount: Mount) -> Iterator[int]:
    """A sandbox may have written below the operator's directory, so no link is followed there."""
    below = os.path.relpath(mount.host_path, mount.host_root)
    try:
        with closing(os.open(mount.host_root, os.O_PATH)) as allowed:
            directory = sys.openat2(allowed, below, sys.RESOLVE_BENEATH | sys.RESOLVE_NO_SYMLINKS)
    except OSError:
        message = f"the host has no directory {mount.host_path} that is reached without a symbolic link."
        raise Invalid(message, field="host_path") from None
    with closing(directory), closing(sys.open_tree(f"/proc/self/fd/{directory}")) as tree:
        yield tree

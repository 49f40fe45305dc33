"""Disks as sparse ext4 images on loop devices. This requires root."""

import asyncio
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks import filesystems
from sandlot.backends.local.disks import loop_devices as image
from sandlot.backends.local.disks.interface import DiskDriver, GetWriters, MountIdentity, RunningContainer
from sandlot.model.errors import SandboxFault
from sandlot.settings.durable import fsync_path

_MAX_BLANK_IMAGES = 16
_ROOT_INODE = 2  # in every ext4


class ImageDiskDriver(DiskDriver):
    name = "disk.img"
    overlay_options = "redirect_dir=on"
    overlay_xattr_prefix = "trusted.overlay."

    def __init__(self, blanks: Path) -> None:
        self._blanks = blanks
        self._format_lock = threading.Lock()

    def recover(self, directory: Path) -> None:
        filesystems.thaw_all(directory)

    def make(self, disk: Path, size_mb: int) -> None:
        with self._format_lock:
            blank = self._blanks / f"{size_mb}.img"
            if not blank.exists():
                for old in sorted(self._blanks.iterdir(), key=os.path.getmtime)[:-_MAX_BLANK_IMAGES]:
                    old.unlink()
                scratch = blank.with_suffix(".new")
                scratch.unlink(missing_ok=True)
                image.format_disk(scratch, size_mb)
                scratch.rename(blank)
            image.copy(blank, disk)

    def make_volume(self, disk: Path, size_mb: int, owner: int) -> None:
        image.format_disk(disk, size_mb)
        with filesystems.open_root(disk) as top:
            os.rmdir("lost+found", dir_fd=top)  # many programs want an empty directory
            os.chown(top, owner, owner)
            os.chmod(top, 0o777)
        filesystems.wait_detached(disk)

    @contextmanager
    def attach(self, disk: Path, *, read_only: bool = False) -> Iterator[Callable[[str], None]]:
        flags, options = sys.MS_NODEV | sys.MS_NOATIME, image.MOUNT_OPTIONS
        if read_only:
            flags, options = sys.MS_RDONLY | sys.MS_NOSUID | sys.MS_NODEV, ""
        with image.attach_loop_device(disk) as device:
            yield lambda target: sys.mount(device, target, "ext4", flags, options)

    def in_use(self, disk: Path) -> bool:
        return image.is_attached(disk)

    def detached_mount(self, volume: Path) -> AbstractContextManager[int]:
        return filesystems.detached_mount(volume)

    @contextmanager
    def mount_identity(self, volume: Path) -> Iterator[MountIdentity | None]:
        with filesystems.find_loop_device(volume) as device:
            yield (os.stat(device).st_rdev, _ROOT_INODE) if device else None

    def containers_using(
        self, volume: Path, running: Iterable[RunningContainer]
    ) -> Iterator[RunningContainer]:
        with filesystems.find_loop_device(volume) as device:
            for container in running if device else ():
                if f" - ext4 {device} ".encode() in Path(f"/proc/{container.pid}/mountinfo").read_bytes():
                    yield container

    async def is_released(self, volume: Path, get_writers: GetWriters) -> bool:
        return await asyncio.to_thread(filesystems.wait_detached, volume)

    def copy(self, source: Path, target: Path) -> None:
        image.copy(source, target)

    async def copy_consistent(self, source: Path, target: Path, get_writers: GetWriters) -> None:
        await filesystems.copy_consistent(source, target, get_writers)

    def remove_agent_state(self, disk: Path) -> None:
        with filesystems.open_root(disk) as top:
            # This is safe: the disk is unused, no sandbox can reach `top`, and rm follows no symlinks.
            host.remove_tree(Path(f"/proc/{os.getpid()}/fd/{top}/state"))
        if not filesystems.wait_detached(disk):
            raise SandboxFault("the host did not release the new disk. Try again.")

    def sync(self, disk: Path) -> None:
        fsync_path(disk)

    def flush(self, disk: Path) -> bool:
        return filesystems.flush(disk)

    def replace(self, new: Path, disk: Path) -> None:
        new.rename(disk)

    def remove(self, disk: Path) -> None:
        disk.unlink(missing_ok=True)

    async def allocated_bytes(self, disk: Path) -> int:
        return image.allocated_bytes(disk)

    async def used_bytes(self, disk: Path, pid: int) -> int:
        return _used_bytes(f"/proc/{pid}/root")

    async def volume_size(self, volume: Path) -> int:
        def measure() -> int:
            if not image.is_attached(volume):
                return image.allocated_bytes(volume)
            with filesystems.open_root(volume) as top:  # unflushed writes are visible only through a mount
                return max(_used_bytes(top), image.allocated_bytes(volume))

        return await asyncio.to_thread(measure)


def _used_bytes(inside: str | int) -> int:
    space = os.statvfs(inside)
    return (space.f_blocks - space.f_bfree) * space.f_frsize

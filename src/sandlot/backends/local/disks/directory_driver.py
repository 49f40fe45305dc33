"""Disks as directories, for hosts without loop devices. The watcher enforces their size."""

import asyncio
import json
import os
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks import directory_trees
from sandlot.backends.local.disks.directory_trees import DATA, METADATA
from sandlot.backends.local.disks.filesystems import closing_fd
from sandlot.backends.local.disks.interface import DiskDriver, GetWriters, MountIdentity, RunningContainer
from sandlot.backends.local.socket_paths import short_socket_path
from sandlot.settings.durable import fsync_path, write_durably

_CACHE_TIME_FACTOR = 20  # a measurement is cached for this many times its duration
_CACHE_THRESHOLD = 0.02  # CPU seconds; faster measurements are not cached


class DirectoryDiskDriver(DiskDriver):
    name = directory_trees.DISK
    overlay_options = "userxattr"  # incompatible with redirect_dir
    overlay_xattr_prefix = "user.overlay."

    def __init__(self) -> None:
        self._usage_cache: dict[Path, tuple[int, float]] = {}  # bytes used, and expiry time

    def recover(self, directory: Path) -> None:
        """Nothing to do: a copy freezes machines, not disks, and adoption thaws each machine."""

    def make(self, disk: Path, size_mb: int) -> None:
        disk.mkdir()
        disk.chmod(0o755)  # the runtime traverses it as the sandbox's root user
        write_durably(disk / METADATA, json.dumps({"version": directory_trees.VERSION, "size_mb": size_mb}))

    def make_volume(self, disk: Path, size_mb: int, owner: int) -> None:
        self.make(disk, size_mb)
        (disk / DATA).mkdir()
        os.chown(disk / DATA, owner, owner)
        (disk / DATA).chmod(0o777)

    @contextmanager
    def attach(self, disk: Path, *, read_only: bool = False) -> Iterator[Callable[[str], None]]:
        directory_trees.size_limit(disk)  # checks the format version
        with closing_fd(sys.open_tree(str(disk))) as tree:
            sys.restrict_mount(tree, read_only=read_only)
            yield lambda target: sys.move_mount(tree, target)

    def in_use(self, disk: Path) -> bool:
        """Probe the agent's socket, which is open from before the mount until the agent exits."""
        try:
            with (
                socket.socket(socket.AF_UNIX) as probe,
                short_socket_path(disk.with_name("agent.sock")) as address,
            ):
                probe.setblocking(False)
                with suppress(BlockingIOError):
                    probe.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            return False
        return True

    @contextmanager
    def detached_mount(self, volume: Path) -> Iterator[int]:
        directory_trees.size_limit(volume)
        sys.unshare(sys.CLONE_NEWNS)  # a non-root user can mount only in its own namespace
        with closing_fd(sys.open_tree(str(volume / DATA))) as tree:
            yield tree

    @contextmanager
    def mount_identity(self, volume: Path) -> Iterator[MountIdentity | None]:
        info = (volume / DATA).stat()
        yield info.st_dev, info.st_ino

    def containers_using(
        self, volume: Path, running: Iterable[RunningContainer]
    ) -> Iterator[RunningContainer]:
        for container in list(running):
            with suppress(OSError):  # it has just ended
                if container.pid and volume.parent.name in dict(
                    directory_trees.mounted_volumes(container.pid)
                ):
                    yield container

    async def is_released(self, volume: Path, get_writers: GetWriters) -> bool:
        return not list(get_writers())

    def copy(self, source: Path, target: Path) -> None:
        directory_trees.copy(source, target)

    async def copy_consistent(self, source: Path, target: Path, get_writers: GetWriters) -> None:
        async with AsyncExitStack() as stack:
            for container in list(get_writers()):
                await stack.enter_async_context(container.temporarily_frozen())
            await asyncio.to_thread(self.copy, source, target)

    def remove_agent_state(self, disk: Path) -> None:
        host.remove_tree(disk / "state")

    def sync(self, disk: Path) -> None:
        if os.listdir(disk) != [METADATA]:
            host.run("sync", "--file-system", disk)

    def replace(self, new: Path, disk: Path) -> None:
        self._usage_cache.pop(disk, None)
        if disk.exists():
            sys.rename_exchange(str(new), str(disk))
            fsync_path(disk.parent)  # before the old disk is deleted
        else:
            new.rename(disk)

    def remove(self, disk: Path) -> None:
        """Rename the disk first, so that a partly deleted disk is never taken for a complete one."""
        gone = disk.with_suffix(".gone") if disk.name == self.name else disk
        with suppress(FileNotFoundError):
            disk.rename(gone)
        host.remove_tree(gone)

    async def allocated_bytes(self, disk: Path) -> int:
        """Walk the whole tree. That is slow for a large disk, so its result is cached briefly."""

        def measure() -> tuple[int, float]:
            started_at = time.thread_time()
            return directory_trees.disk_usage(disk), time.thread_time() - started_at

        self._usage_cache = {path: it for path, it in self._usage_cache.items() if it[1] > time.monotonic()}
        if not disk.exists():
            return 0
        if disk in self._usage_cache:
            return self._usage_cache[disk][0]
        try:
            size, elapsed = await asyncio.to_thread(measure)
        except FileNotFoundError:
            return 0
        if elapsed > _CACHE_THRESHOLD:
            self._usage_cache[disk] = size, time.monotonic() + _CACHE_TIME_FACTOR * elapsed
        return size

    async def used_bytes(self, disk: Path, pid: int) -> int:
        return await self.allocated_bytes(disk)

    async def volume_size(self, volume: Path) -> int:
        self._usage_cache.pop(volume, None)  # a quota is about to be checked
        return await self.allocated_bytes(volume)

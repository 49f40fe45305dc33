"""Disks as directories, where there are no loop devices. The watcher keeps them to their size."""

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

_CACHE_TIME_FACTOR = 20  # times as long as it took to measure
_CACHE_THRESHOLD = 0.02  # seconds of CPU; a measure that takes less is not kept


class DirectoryDiskDriver(DiskDriver):
    name = directory_trees.DISK
    overlay_options = "userxattr"  # which rules out redirect_dir
    overlay_xattr_prefix = "user.overlay."

    def __init__(self) -> None:
        self._usage_cache: dict[Path, tuple[int, float]] = {}  # bytes, and until when they will do

    def recover(self, directory: Path) -> None:
        """A copy holds machines still, and not disks. Each machine is thawed as it is adopted."""

    def make(self, disk: Path, size_mb: int) -> None:
        disk.mkdir()
        disk.chmod(0o755)  # the runtime passes through it as the sandbox's root
        write_durably(disk / METADATA, json.dumps({"version": directory_trees.VERSION, "size_mb": size_mb}))

    def make_volume(self, disk: Path, size_mb: int, owner: int) -> None:
        self.make(disk, size_mb)
        (disk / DATA).mkdir()
        os.chown(disk / DATA, owner, owner)
        (disk / DATA).chmod(0o777)

    @contextmanager
    def attach(self, disk: Path, *, read_only: bool = False) -> Iterator[Callable[[str], None]]:
        directory_trees.size_limit(disk)  # for its version
        with closing_fd(sys.open_tree(str(disk))) as tree:
            sys.restrict_mount(tree, read_only=read_only)
            yield lambda target: sys.move_mount(tree, target)

    def in_use(self, disk: Path) -> bool:
        """The agent's socket is held from before the mount: by the server, the runtime, then the agent."""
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
        sys.unshare(sys.CLONE_NEWNS)  # an account may make mounts only in a namespace of its own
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

    async def is_released(self, volume: Path, users: GetWriters) -> bool:
        return not list(users())

    def copy(self, source: Path, target: Path) -> None:
        directory_trees.copy(source, target)

    async def copy_consistent(self, source: Path, target: Path, users: GetWriters) -> None:
        async with AsyncExitStack() as stack:
            for container in list(users()):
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
            fsync_path(disk.parent)  # before the old one is erased
        else:
            new.rename(disk)

    def remove(self, disk: Path) -> None:
        """Renamed first, so that no half of it passes for the whole."""
        gone = disk.with_suffix(".gone") if disk.name == self.name else disk
        with suppress(FileNotFoundError):
            disk.rename(gone)
        host.remove_tree(gone)

    async def allocated_bytes(self, disk: Path) -> int:
        """It takes a walk of the whole tree, so that of a large one is used for a while."""

        def measure() -> tuple[int, float]:
            began = time.thread_time()
            return directory_trees.disk_usage(disk), time.thread_time() - began

        self._usage_cache = {path: it for path, it in self._usage_cache.items() if it[1] > time.monotonic()}
        if not disk.exists():
            return 0
        if disk in self._usage_cache:
            return self._usage_cache[disk][0]
        try:
            size, took = await asyncio.to_thread(measure)
        except FileNotFoundError:
            return 0
        if took > _CACHE_THRESHOLD:
            self._usage_cache[disk] = size, time.monotonic() + _CACHE_TIME_FACTOR * took
        return size

    async def used_bytes(self, disk: Path, pid: int) -> int:
        return await self.allocated_bytes(disk)

    async def volume_size(self, volume: Path) -> int:
        self._usage_cache.pop(volume, None)  # a quota is about to be checked
        return await self.allocated_bytes(volume)

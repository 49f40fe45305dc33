"""Access to a volume's files.

It goes through a temporary machine, so the server never follows a path or symlink in the volume.
"""

import asyncio
import posixpath
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from weakref import WeakValueDictionary

from sandlot.backends.guest import Guest
from sandlot.core.context import Context
from sandlot.core.pools.pool import new_machine_name
from sandlot.core.quotas.admission import Admission
from sandlot.core.storage.catalog import Catalog
from sandlot.model import validation
from sandlot.model.errors import Invalid, TooLarge
from sandlot.model.guest import FileEntry, GuestPath
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.sandbox import Limits
from sandlot.model.volumes import Mount, Volume

MOUNT_POINT = "/volume"  # in the temporary machine

_LIMITS = Limits(cpu=1, memory_mb=256, max_processes=32)
_DISK_MB = 32
_MAX_CONCURRENT = 4  # machines for each tenant, since no quota counts them
_MAX_LISTED = 50_000


def volume_path(path: str, user: str = "") -> GuestPath:
    """Convert a path in the volume to a path in the machine. The default user is root."""
    validation.check_path("path", path)
    validation.check_user(user or "root")
    if ".." in path.split("/"):
        raise Invalid("path must have no '..'. It starts at the volume's root.", field="path")
    return GuestPath(posixpath.normpath(f"{MOUNT_POINT}/{path}"), MOUNT_POINT, user or "root")


def strip_mount_point(entry: FileEntry) -> FileEntry:
    return replace(entry, path=entry.path.removeprefix(MOUNT_POINT) or "/")


class VolumeFiles:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        catalog: Catalog[Volume],
        mount: Callable[[Owner, str, Mount], Awaitable[None]],
    ) -> None:
        self._tasks = context.tasks
        self._backend = context.backend
        self._admission = admission
        self._catalog = catalog
        self._mount = mount
        self._semaphores: WeakValueDictionary[Owner, asyncio.Semaphore] = WeakValueDictionary()
        self._open: dict[str, str] = {}  # each machine's volume

    def is_open(self, volume: Volume) -> bool:
        return volume.id in self._open.values()

    @asynccontextmanager
    async def enter(self, caller: Caller, ref: str, scope: Scope) -> AsyncIterator[Guest]:
        """Run a machine with no network and the volume at MOUNT_POINT, writable only with Scope.WRITE."""
        volume = await self._catalog.get(caller, ref, scope)
        machine, mount = new_machine_name(), Mount(MOUNT_POINT, volume.id, read_only=scope is not Scope.WRITE)
        busy = asyncio.Lock()  # if the caller disconnects, the delete waits for the start

        async def start() -> None:
            async with busy:
                await self._backend.create(machine, self._backend.images.base, _DISK_MB)
                await self._backend.start(machine, _LIMITS)
                await self._mount(volume.owner, machine, mount)

        async def end() -> None:
            async with busy:
                try:
                    await self._backend.stop(machine, 0)  # this flushes the volume
                    await self._backend.delete(machine)
                finally:
                    del self._open[machine]
                    semaphore.release()

        semaphore = self._semaphores.setdefault(volume.owner, asyncio.Semaphore(_MAX_CONCURRENT))
        self._admission.check_host()
        await semaphore.acquire()
        self._open[machine] = volume.id
        try:
            await self._tasks.shield(start())
            yield self._backend.guest(machine)
        finally:
            await self._tasks.shield(end())

    async def read(self, caller: Caller, ref: str, path: str) -> AsyncGenerator[bytes]:
        guest_path = volume_path(path)
        async with self.enter(caller, ref, Scope.READ) as guest, aclosing(guest.read(guest_path)) as content:
            async for data in content:
                yield data

    async def write(
        self, caller: Caller, ref: str, path: str, source: AsyncIterable[bytes], user: str = ""
    ) -> FileEntry:
        """Write a file. The default owner is the base image's user, which is a sandbox's default user."""
        guest_path = volume_path(path, user or self._backend.images.base.user)
        async with self.enter(caller, ref, Scope.WRITE) as guest:
            return strip_mount_point(await guest.write(guest_path, source))

    async def list_entries(self, caller: Caller, ref: str, path: str) -> list[FileEntry]:
        guest_path, found = volume_path(path), list[FileEntry]()
        async with (
            self.enter(caller, ref, Scope.READ) as guest,
            aclosing(guest.entries(guest_path, 1)) as batches,
        ):
            async for batch in batches:
                found += map(strip_mount_point, batch)
                if len(found) > _MAX_LISTED:
                    raise TooLarge(f"a listing holds at most {_MAX_LISTED} entries. Mount it, and use find.")
        return found

    async def remove(self, caller: Caller, ref: str, path: str, recursive: bool = False) -> None:
        if (guest_path := volume_path(path)).path == MOUNT_POINT:
            raise Invalid("path is the volume's root. Name a file in it, or delete the volume.", field="path")
        async with self.enter(caller, ref, Scope.WRITE) as guest:
            await guest.remove(guest_path, recursive)

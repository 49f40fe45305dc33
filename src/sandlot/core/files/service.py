"""A sandbox's files. The agent does each operation; no path that a sandbox controls is followed here."""

import secrets
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Collection
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass

from sandlot.backends.guest import Guest
from sandlot.core.files.source_trees import SourceTree
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.model import validation
from sandlot.model.errors import Invalid, SandboxFault, TooLarge
from sandlot.model.guest import MAX_LISTED, FileEntry, FileEvent, GuestPath
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import SandboxRef

__all__ = ["MAX_ARCHIVE", "MAX_POLLED", "FileTarget", "Files", "SourceTree"]

MAX_ARCHIVE = 1 << 30

MAX_POLLED = 10_000  # events

_MAX_LISTED_BYTES = 16 << 20
_MAX_ATTRIBUTES = 3072  # bytes; a file's must fit in one block of its disk


@dataclass(frozen=True, slots=True)
class FileTarget:
    """A path in a sandbox. A relative one starts at the working directory, and `~` at the user's home."""

    caller: Caller
    sandbox: SandboxRef
    path: str
    user: str | None = None
    at_rest: bool = False  # reach it also if the sandbox is stopped, and leave that stopped
    deputy: bool = False  # root acts in the user's stead, and gives the user what it makes


class Files:
    def __init__(self, access: SandboxAccess) -> None:
        self._access = access

    async def stat(self, target: FileTarget) -> FileEntry:
        async with self._enter(target, Scope.READ) as (guest, place):
            return await guest.stat(place)

    async def read(self, target: FileTarget, span: tuple[int, int] | None = None) -> AsyncGenerator[bytes]:
        """`span` is the offset of the first byte, and of the one after the last."""
        async with (
            self._enter(target, Scope.READ) as (guest, place),
            aclosing(guest.read(place, span)) as content,
        ):
            async for data in content:
                yield data

    async def write(
        self,
        target: FileTarget,
        source: AsyncIterable[bytes],
        mode: int | None = None,
        attributes: dict[str, str] | None = None,
    ) -> FileEntry:
        """Makes the parents. A write that fails leaves the old file as it was."""
        if target.path.endswith("/"):
            raise Invalid("path ends in a slash. Add the file's name.", field="path")
        sizes = [(len(name.encode()), len(value.encode())) for name, value in (attributes or {}).items()]
        if sum(20 + name + value for name, value in sizes) > _MAX_ATTRIBUTES or any(
            name > 255 for name, _ in sizes
        ):
            raise Invalid("a file's metadata must be under 3 KiB in all, with short names.", field="metadata")
        async with self._enter(target, Scope.WRITE) as (guest, place):
            return await guest.write(place, source, mode, attributes)

    async def list_entries(self, target: FileTarget, depth: int = 1) -> list[FileEntry]:
        validation.check_range("depth", depth, 1, 1000)
        found: list[FileEntry] = []
        size = 0
        async with (
            self._enter(target, Scope.READ) as (guest, place),
            aclosing(guest.entries(place, depth)) as batches,
        ):
            async for batch in batches:
                found += batch
                size += sum(map(_entry_size, batch))
                if len(found) > MAX_LISTED or size > _MAX_LISTED_BYTES:
                    raise TooLarge(f"a listing holds at most {MAX_LISTED} entries. Lower depth, or use find.")
        return found

    async def make_directory(self, target: FileTarget, parents: bool = True) -> FileEntry:
        async with self._enter(target, Scope.WRITE) as (guest, place):
            return await guest.make_directory(place, parents)

    async def move(self, target: FileTarget, destination: str, overwrite: bool = False) -> FileEntry:
        validation.check_path("destination", destination)
        async with self._enter(target, Scope.WRITE) as (guest, place):
            return await guest.move(place, destination, overwrite)

    async def remove(self, target: FileTarget, recursive: bool = False) -> None:
        async with self._enter(target, Scope.WRITE) as (guest, place):
            await guest.remove(place, recursive)

    async def watch(
        self, target: FileTarget, recursive: bool = False, entries: bool = False
    ) -> AsyncGenerator[list[FileEvent]]:
        """The first batch is empty, and says that the watch holds. Watching does not keep a sandbox awake."""
        async with self._enter(target, Scope.READ) as (guest, place):
            watch = guest.watch(place, recursive, entries)
        async with aclosing(watch):
            async for events in watch:
                yield events

    async def add_watcher(self, target: FileTarget, recursive: bool = False, entries: bool = False) -> str:
        """A watch whose events wait in the sandbox to be polled. Returns its id."""
        id = f"watch-{secrets.token_hex(8)}"
        async with self._enter(target, Scope.READ) as (guest, place):
            await guest.add_watcher(id, place, recursive, entries)
        return id

    async def poll_watcher(
        self, caller: Caller, ref: SandboxRef, id: str, limit: int = MAX_POLLED
    ) -> list[FileEvent]:
        validation.check_text("the watcher's id", id, 128)
        validation.check_range("limit", limit, 1, MAX_POLLED)
        found: list[FileEvent] = []
        size = 0
        async with (
            self._access.enter(caller, ref, Scope.READ) as (_, guest),
            aclosing(guest.poll_watcher(id, limit)) as batches,
        ):
            async for batch in batches:
                found += batch
                size += 1 + sum(
                    len(it.path + it.name) + (_entry_size(it.entry) if it.entry else 0) for it in batch
                )
                if len(found) > limit or size > 4 * _MAX_LISTED_BYTES:
                    raise SandboxFault("the sandbox's agent sent more events than it can keep.")
        return found

    async def remove_watcher(self, caller: Caller, ref: SandboxRef, id: str) -> None:
        validation.check_text("the watcher's id", id, 128)
        async with self._access.enter(caller, ref, Scope.READ) as (_, guest):
            await guest.remove_watcher(id)

    async def export_tar(self, target: FileTarget, members: list[str]) -> AsyncGenerator[bytes]:
        """A tar of `members`, which lie under the target, or of all that it holds."""
        for member in members:
            validation.check_path("paths", member)
            if member.startswith(("-", "/")) or ".." in member.split("/"):
                raise Invalid(
                    f"paths has {member!r}; each must lie under src_dir and not start with '-'.",
                    field="paths",
                )
        if members:
            validation.check_arguments("paths", members)
        async with (
            self._enter(target, Scope.READ) as (guest, place),
            aclosing(guest.export_tar(place, members)) as tar,
        ):
            async for data in tar:
                yield data

    async def import_tar(self, target: FileTarget, source: AsyncIterable[bytes]) -> int:
        """Unpack a tar, plain or compressed, and return its size. A failure leaves what was unpacked."""
        size = 0

        async def counted() -> AsyncIterator[bytes]:
            nonlocal size
            async for data in source:
                if (size := size + len(data)) > MAX_ARCHIVE:
                    raise TooLarge(
                        "an archive may be at most 1 GiB. Split it, or upload it as a file and run tar."
                    )
                yield data

        async with self._enter(target, Scope.WRITE) as (guest, place):
            await guest.import_tar(place, counted())
        return size

    def source_tree(
        self, caller: Caller, ref: SandboxRef, root: str, hidden: Collection[str] = ()
    ) -> SourceTree:
        """The files under `root`. Listings and archives leave out the names in `hidden`."""
        return SourceTree(self._access, caller, ref, root, hidden)

    @asynccontextmanager
    async def _enter(self, target: FileTarget, scope: Scope) -> AsyncIterator[tuple[Guest, GuestPath]]:
        validation.check_path("path", target.path)
        if target.user is not None:
            validation.check_user(target.user)
        enter = self._access.enter_for_files if target.at_rest else self._access.enter
        async with enter(target.caller, target.sandbox, scope) as (sandbox, guest):
            yield (
                guest,
                GuestPath(target.path, sandbox.spec.workdir, target.user or sandbox.spec.user, target.deputy),
            )


def _entry_size(entry: FileEntry) -> int:
    texts = [
        entry.path,
        entry.owner,
        entry.group,
        entry.target or "",
        entry.referent.path if entry.referent else "",
    ]
    return sum(map(len, texts)) + sum(64 + len(name + value) for name, value in entry.attributes.items())

"""File operations. The agent performs each one; the server never follows a sandbox-controlled path."""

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
_MAX_ATTRIBUTES = 3072  # bytes; a file's attributes must fit in one disk block


@dataclass(frozen=True, slots=True)
class FileTarget:
    """A path in a sandbox. A relative one starts at the working directory, and `~` at the user's home."""

    caller: Caller
    sandbox: SandboxRef
    path: str
    user: str | None = None
    at_rest: bool = False  # also works on a stopped sandbox, which stays stopped
    deputy: bool = False  # act as root, but make the user the owner of new files


class Files:
    def __init__(self, access: SandboxAccess) -> None:
        self._access = access

    async def stat(self, target: FileTarget) -> FileEntry:
        async with self._enter(target, Scope.READ) as (guest, guest_path):
            return await guest.stat(guest_path)

    async def read(self, target: FileTarget, span: tuple[int, int] | None = None) -> AsyncGenerator[bytes]:
        """Stream a file. `span` is a byte range whose end is exclusive."""
        async with (
            self._enter(target, Scope.READ) as (guest, guest_path),
            aclosing(guest.read(guest_path, span)) as content,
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
        """Write a file, creating its parent directories. A failed write leaves the old file unchanged."""
        if target.path.endswith("/"):
            raise Invalid("path ends in a slash. Add the file's name.", field="path")
        sizes = [(len(name.encode()), len(value.encode())) for name, value in (attributes or {}).items()]
        if sum(20 + name + value for name, value in sizes) > _MAX_ATTRIBUTES or any(
            name > 255 for name, _ in sizes
        ):
            raise Invalid("a file's metadata must be under 3 KiB in all, with short names.", field="metadata")
        async with self._enter(target, Scope.WRITE) as (guest, guest_path):
            return await guest.write(guest_path, source, mode, attributes)

    async def list_entries(self, target: FileTarget, depth: int = 1) -> list[FileEntry]:
        validation.check_range("depth", depth, 1, 1000)
        found: list[FileEntry] = []
        size = 0
        async with (
            self._enter(target, Scope.READ) as (guest, guest_path),
            aclosing(guest.entries(guest_path, depth)) as batches,
        ):
            async for batch in batches:
                found += batch
                size += sum(map(_entry_size, batch))
                if len(found) > MAX_LISTED or size > _MAX_LISTED_BYTES:
                    raise TooLarge(f"a listing holds at most {MAX_LISTED} entries. Lower depth, or use find.")
        return found

    async def make_directory(self, target: FileTarget, parents: bool = True) -> FileEntry:
        async with self._enter(target, Scope.WRITE) as (guest, guest_path):
            return await guest.make_directory(guest_path, parents)

    async def move(self, target: FileTarget, destination: str, overwrite: bool = False) -> FileEntry:
        validation.check_path("destination", destination)
        async with self._enter(target, Scope.WRITE) as (guest, guest_path):
            return await guest.move(guest_path, destination, overwrite)

    async def remove(self, target: FileTarget, recursive: bool = False) -> None:
        async with self._enter(target, Scope.WRITE) as (guest, guest_path):
            await guest.remove(guest_path, recursive)

    async def watch(
        self, target: FileTarget, recursive: bool = False, entries: bool = False
    ) -> AsyncGenerator[list[FileEvent]]:
        """Stream file events. Watching does not count as activity.

        The first batch is empty, and signals that the watch is in place.
        """
        async with self._enter(target, Scope.READ) as (guest, guest_path):
            watch = guest.watch(guest_path, recursive, entries)
        async with aclosing(watch):
            async for events in watch:
                yield events

    async def add_watcher(self, target: FileTarget, recursive: bool = False, entries: bool = False) -> str:
        """Create a watcher whose events are queued in the sandbox until polled. Returns its id."""
        id = f"watch-{secrets.token_hex(8)}"
        async with self._enter(target, Scope.READ) as (guest, guest_path):
            await guest.add_watcher(id, guest_path, recursive, entries)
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
        """Stream a tar of `members`, which are relative to the target, or of the whole target."""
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
            self._enter(target, Scope.READ) as (guest, guest_path),
            aclosing(guest.export_tar(guest_path, members)) as tar,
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

        async with self._enter(target, Scope.WRITE) as (guest, guest_path):
            await guest.import_tar(guest_path, counted())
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

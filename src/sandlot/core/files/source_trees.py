"""A sandbox directory as a source tree, to list, edit or zip, whether the sandbox runs or not.

Each call enters the sandbox only once, because entering may mean booting it.
"""

import io
import stat
import time
import zipfile
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Collection
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace

from sandlot.backends.guest import Guest
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.model.errors import Invalid, NotFound, TooLarge
from sandlot.model.guest import MAX_LISTED, FileEntry, GuestPath
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import SandboxRef
from sandlot.model.validation import split_relative_path

_MAX_NAMES = 16 << 20  # characters in one listing
_ZIP_TIME_RANGE = 315_532_800, 4_354_819_198  # the format knows the years 1980 to 2107


@dataclass(frozen=True, slots=True)
class SourceTree:
    _access: SandboxAccess
    caller: Caller
    sandbox: SandboxRef
    root: str
    hidden: Collection[str] = ()  # names left out of listings and archives, with their contents

    async def list_entries(self, path: str, recursive: bool) -> list[FileEntry]:
        """List a directory, sorted, with paths relative to the root."""
        top = "/".join(split_relative_path(path))
        async with self._enter(Scope.READ) as (guest, root):
            return await self._walk(guest, root, top, recursive)

    async def read(self, path: str, maximum: int) -> bytes:
        parts, content = split_relative_path(path), bytearray()
        async with (
            self._enter(Scope.READ) as (guest, root),
            aclosing(guest.read(_join(root, *parts))) as chunks,
        ):
            async for data in chunks:
                content += data
                if len(content) > maximum:
                    raise Invalid(f"the file is over {maximum >> 20} MiB. Export it instead.", field="path")
        return bytes(content)

    async def write(self, path: str, source: AsyncIterable[bytes], append: bool = False) -> int:
        """Write a file atomically, creating its parents and refusing symlinks. Returns its size."""
        if not (parts := split_relative_path(path)) or path.endswith("/"):
            raise Invalid("path must end in the file's name.", field="path")
        async with self._enter(Scope.WRITE) as (guest, root):
            guest_path, exists = _join(root, *parts), False
            with suppress(NotFound):
                for count in range(1, len(parts) + 1):
                    if (await guest.stat(_join(root, *parts[:count]))).type == "symlink":
                        raise Invalid("path leads through a symlink. Name its target.", field="path")
                exists = True

            async def content() -> AsyncIterator[bytes]:
                if append and exists:
                    async with aclosing(guest.read(guest_path)) as old:
                        async for data in old:
                            yield data
                async for data in source:
                    yield data

            return (await guest.write(guest_path, content())).size

    async def zip(self) -> AsyncGenerator[bytes]:
        """Stream a zip archive of the regular files."""
        sink = _Sink()
        async with self._enter(Scope.READ) as (guest, root):
            files = [entry for entry in await self._walk(guest, root, "", True) if entry.type == "file"]
            with zipfile.ZipFile(sink, "w") as archive:
                for entry in files:
                    with archive.open(_zip_info(entry), "w") as member:
                        async with aclosing(guest.read(_join(root, entry.path))) as chunks:
                            async for data in chunks:
                                member.write(data)
                                yield sink.drain()
        yield sink.drain()

    async def _walk(self, guest: Guest, root: GuestPath, top: str, recursive: bool) -> list[FileEntry]:
        """List one directory at a time, to skip hidden directories, which may be very large."""
        found: list[FileEntry] = []
        pending, size = [top], 0
        while pending:
            directory = pending.pop()
            async with aclosing(guest.entries(_join(root, directory), 1)) as batches:
                async for batch in batches:
                    for entry in batch:
                        if (name := entry.path.rpartition("/")[2]) not in (*self.hidden, "", ".", ".."):
                            found.append(replace(entry, path=(path := f"{directory}/{name}".lstrip("/"))))
                            size += len(path + entry.owner + entry.group + (entry.target or ""))
                            if recursive and entry.type == "directory":
                                pending.append(path)
                    if len(found) > MAX_LISTED or size > _MAX_NAMES:
                        raise TooLarge(f"the directory has over {MAX_LISTED} entries. Use find or tar.")
        return sorted(found, key=lambda entry: entry.path)

    @asynccontextmanager
    async def _enter(self, scope: Scope) -> AsyncIterator[tuple[Guest, GuestPath]]:
        async with self._access.enter_for_files(self.caller, self.sandbox, scope) as (sandbox, guest):
            yield guest, GuestPath(self.root, sandbox.spec.workdir, sandbox.spec.user)


def _join(root: GuestPath, *parts: str) -> GuestPath:
    return replace(root, path="/".join([root.path, *parts]))


def _zip_info(entry: FileEntry) -> zipfile.ZipInfo:
    modified = min(max(entry.modified_at, _ZIP_TIME_RANGE[0]), _ZIP_TIME_RANGE[1])
    header = zipfile.ZipInfo(entry.path, time.gmtime(modified)[:6])
    header.compress_type = zipfile.ZIP_DEFLATED
    header.external_attr = (stat.S_IFREG | entry.mode & 0o777) << 16
    header.file_size = entry.size  # which decides whether it needs ZIP64
    return header


class _Sink(io.RawIOBase):
    """A write buffer that cannot seek, so zipfile writes each member's size after its data."""

    def __init__(self) -> None:
        self._written = bytearray()

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._written += data
        return len(data)

    def drain(self) -> bytes:
        taken, self._written = bytes(self._written), bytearray()
        return taken

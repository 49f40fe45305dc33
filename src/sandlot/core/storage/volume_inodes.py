"""Access to a volume's files with numeric owners, modes and times.

Operations run as root in the volume's temporary machine.
"""

import posixpath
from collections.abc import AsyncIterable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sandlot.backends.guest import Guest
from sandlot.core.storage.volume_files import MOUNT_POINT, VolumeFiles, volume_path
from sandlot.model import ids, validation
from sandlot.model.errors import Conflict, Invalid, NotFound, SandboxFault, TooLarge
from sandlot.model.guest import CommandRequest, FileType, GuestPath, OutputStream
from sandlot.model.identity import Caller, Scope
from sandlot.model.inodes import FilePermissions, Inode

_MAX_DEPTH = 1000
_MAX_LISTING = 8 << 20  # bytes
_TIMEOUT = 60
_FIELDS = "%p", "%y", "%l", "%s", "%m", "%U", "%G", "%A@", "%T@", "%C@"
_TYPES: dict[str, FileType] = {"f": "file", "d": "directory", "l": "symlink"}


class Inodes:
    """File operations on one volume, for one caller."""

    def __init__(self, files: VolumeFiles, caller: Caller, volume: str) -> None:
        self._enter = partial(files.enter, caller, volume)

    async def stat(self, path: str) -> Inode:
        guest_path = volume_path(path)
        async with self._enter(Scope.READ) as guest:
            await guest.stat(guest_path)
            return await _inode(guest, guest_path)

    async def list_tree(self, path: str, depth: int) -> list[Inode]:
        """List a directory tree depth first, in name order."""
        validation.check_range("depth", depth, 1, _MAX_DEPTH)
        guest_path = volume_path(path)
        async with self._enter(Scope.READ) as guest:
            entry = await guest.stat(guest_path)
            if (entry.referent or entry).type != "directory":
                raise Invalid(f"{path} is not a directory.", code="not_a_directory", field="path")
            found = await _find(guest, f"{guest_path.path}/", 1, depth)
        return sorted(found, key=lambda it: it.path.split("/"))

    async def write(
        self, path: str, source: AsyncIterable[bytes], permissions: FilePermissions, overwrite: bool
    ) -> Inode:
        permissions.check()
        guest_path = _path_as_owner(path, permissions)
        async with self._enter(Scope.WRITE) as guest:
            await _check_owner(guest, permissions)
            with suppress(NotFound):
                if not overwrite and await guest.stat(guest_path):
                    raise Conflict(f"{path} exists. Set force to replace it.", code="path_exists")
            await guest.write(guest_path, source, permissions.mode)
            return await _inode(guest, guest_path)

    async def make_directory(self, path: str, permissions: FilePermissions, parents: bool) -> Inode:
        permissions.check()
        guest_path = _path_as_owner(path, permissions)
        async with self._enter(Scope.WRITE) as guest:
            await _check_owner(guest, permissions)
            await guest.make_directory(guest_path, parents)
            return await _apply_permissions(guest, guest_path, permissions)

    async def set_permissions(self, path: str, permissions: FilePermissions) -> Inode:
        permissions.check()
        guest_path = volume_path(path)
        async with self._enter(Scope.WRITE) as guest:
            await _check_owner(guest, permissions)
            await guest.stat(guest_path)
            return await _apply_permissions(guest, guest_path, permissions)


def _path_as_owner(path: str, permissions: FilePermissions) -> GuestPath:
    owner = ":".join("user" if id is None else str(id) for id in (permissions.uid, permissions.gid))
    return replace(volume_path(path, owner), deputy=True)


async def _check_owner(guest: Guest, permissions: FilePermissions) -> None:
    """Refuse an id that the host cannot map, before anything changes."""
    if (highest := max(permissions.uid or 0, permissions.gid or 0)) == 0:
        return
    try:
        await guest.stat(replace(volume_path("/", str(highest)), deputy=True))
    except Invalid as error:
        if error.code != "unknown_user":
            raise
        message = f"the id {highest} is above the range that this host gives to sandboxes. Use a lower one."
        raise Invalid(message, field="uid" if highest == permissions.uid else "gid") from None


async def _apply_permissions(guest: Guest, guest_path: GuestPath, permissions: FilePermissions) -> Inode:
    for program, id in ("chown", permissions.uid), ("chgrp", permissions.gid):
        if id is not None:
            await _run(guest, program, "--no-dereference", f"+{id}", guest_path.path)
    if permissions.mode is not None:  # with fewer than five digits, a directory would keep its set-id bits
        await _run(guest, "chmod", f"{permissions.mode:05o}", guest_path.path)
    return await _inode(guest, guest_path)


async def _inode(guest: Guest, guest_path: GuestPath) -> Inode:
    return (await _find(guest, guest_path.path, 0, 0))[0]


async def _find(guest: Guest, root: str, minimum: int, maximum: int) -> list[Inode]:
    depths = "-mindepth", str(minimum), "-maxdepth", str(maximum)
    words = (await _run(guest, "find", root, *depths, "-printf", r"\0".join([*_FIELDS, ""]))).split("\0")
    return [
        Inode(
            posixpath.normpath(path).removeprefix(MOUNT_POINT) or "/",
            _TYPES.get(kind, "other"),
            target,
            int(size),
            int(mode, 8),
            int(uid),
            int(gid),
            *map(float, times),
        )
        for path, kind, target, size, mode, uid, gid, *times in zip(
            *[iter(words)] * len(_FIELDS), strict=False
        )
    ]


async def _run(guest: Guest, *argv: str) -> str:
    output_text = {OutputStream.STDOUT: bytearray(), OutputStream.STDERR: bytearray()}
    request = CommandRequest(list(argv), cwd="/", user="root", timeout=_TIMEOUT)
    with guest.run(ids.new_id().hex, request) as output:
        await output.wait_started()
        async for chunk in output:
            output_text[chunk.source] += chunk.data
            if chunk.end > _MAX_LISTING:
                raise TooLarge("the listing is too long. Lower depth, or mount the volume and use find.")
    if output.status.exit_code != 0:
        raise SandboxFault(
            output_text[OutputStream.STDERR][:1000].decode(errors="replace").strip()
            or "the file operation timed out."
        )
    return output_text[OutputStream.STDOUT].decode(errors="replace")

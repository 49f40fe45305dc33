"""Builds an image's root file system from untrusted trees.

Nothing else modifies the trees meanwhile, so a path checked to be a directory stays one. No other kind of
path is ever traversed.
"""

import errno
import os
import stat
import struct
from collections.abc import Callable
from pathlib import Path

from sandlot.backends.local import host, id_maps

Charge = Callable[[int], None]  # called with a byte count before each write; raises to abort

_ENTRY_BYTES = 1024  # bytes charged for a name, so that empty files are bounded too
_NOBODY = 65534
_CAPABILITY = "security.capability"
_ROOTLESS_OWNER_XATTR = "user.rootlesscontainers"
_ACLS = ("system.posix_acl_access", "system.posix_acl_default")
_ALLOWED_FILE_TYPES = (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK, stat.S_IFIFO)


def sanitize_and_shift(root: Path, first_id: int, charge: Charge, rootless: bool = False) -> None:
    """Shift a newly unpacked tree to the sandboxes' ids, and remove what an image must not contain.

    Set `rootless` if umoci could not set owners, and recorded them in an extended attribute instead.
    """
    _clear_mount_points(root)
    pending, linked = [str(root)], set()
    while pending:
        info = os.lstat(path := pending.pop())
        if stat.S_IFMT(info.st_mode) not in _ALLOWED_FILE_TYPES:
            os.unlink(path)
            continue
        if stat.S_ISDIR(info.st_mode):
            pending += [f"{path}/{name}" for name in os.listdir(path)]
        elif info.st_ino in linked:
            charge(_ENTRY_BYTES)
            continue
        elif info.st_nlink > 1:
            linked.add(info.st_ino)
        charge(_ENTRY_BYTES + info.st_blocks * 512)
        attributes = _read_xattrs(path)
        for name in attributes:
            # The other security attributes are the host's labels.
            if not name.startswith("security.") or name == _CAPABILITY:
                os.removexattr(path, name, follow_symlinks=False)
        owner = (
            _parse_rootless_owner(attributes.pop(_ROOTLESS_OWNER_XATTR, b""))
            if rootless
            else (info.st_uid, info.st_gid)
        )
        uid, gid = (id_maps.to_host_id(first_id, id) or first_id + _NOBODY for id in owner)
        kept = {name: value for name, value in attributes.items() if _is_user_xattr(name)}
        # Rewrite as revision 3, which is valid only for this root id.
        if capability := attributes.get(_CAPABILITY):
            flags = struct.pack("<I", 0x03000000 | capability[0] & 1)
            kept[_CAPABILITY] = flags + capability[4:20].ljust(16, b"\0") + struct.pack("<I", first_id)
        _set_metadata(path, info, uid, gid, kept)


def _parse_rootless_owner(message: bytes) -> tuple[int, int]:
    """Parse a protobuf of two tagged varints, uid and gid. A missing or all-ones value means root."""
    numbers, number, shift = [], 0, 0
    for byte in message[:32]:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append(number)
            number = shift = 0
    fields = {tag >> 3: value % 0xFFFFFFFF for tag, value in zip(numbers[::2], numbers[1::2], strict=False)}
    return fields.get(1, 0), fields.get(2, 0)


def merge_overlay(
    parent: Path, upper: Path, root: Path, charge: Charge, xattr_prefix: str = "trusted.overlay."
) -> None:
    """Flatten an overlay of `upper` on `parent` into `root`.

    The parent's files are hard-linked. Each path is created only once, so no write can reach them through a
    link.
    """
    pending: list[tuple[str | None, str | None, str]] = [(str(upper), str(parent), str(root))]
    made: list[tuple[str, str]] = []
    copies: dict[int, str] = {}
    while pending:
        upper_dir, lower_dir, target = pending.pop()
        charge(_ENTRY_BYTES)
        os.mkdir(target, 0o700)
        made.append((upper_dir or lower_dir or "", target))
        changed = set(os.listdir(upper_dir)) if upper_dir else set()
        for entry in list(os.scandir(lower_dir)) if lower_dir else ():
            if entry.name in changed:
                continue
            if entry.is_dir(follow_symlinks=False):
                pending.append((None, entry.path, f"{target}/{entry.name}"))
            else:
                _link(entry.path, f"{target}/{entry.name}", charge)
        for name in changed:
            source, path = f"{upper_dir}/{name}", f"{target}/{name}"
            info = os.lstat(source)
            if stat.S_ISDIR(info.st_mode):
                pending.append((source, _lower_directory(source, str(parent), lower_dir, xattr_prefix), path))
            elif info.st_ino in copies:
                charge(_ENTRY_BYTES)
                _link(copies[info.st_ino], path, charge)
            elif stat.S_IFMT(info.st_mode) in _ALLOWED_FILE_TYPES:  # a whiteout is a device
                _copy(source, path, charge)
                copies[info.st_ino] = path
    for source, target in reversed(made):  # last, or new entries would inherit a default ACL
        _copy_metadata(source, target)
    _clear_mount_points(root)


def _lower_directory(directory: str, parent: str, lower_parent: str | None, xattr_prefix: str) -> str | None:
    """Return the lower directory that merges with an upper one, following any rename redirect."""
    attributes = _read_xattrs(directory)
    if attributes.get(f"{xattr_prefix}opaque") == b"y":
        return None
    old = os.fsdecode(attributes.get(f"{xattr_prefix}redirect", b"")) or os.path.basename(directory)
    path = parent if old.startswith("/") else lower_parent
    for part in old.removeprefix("/").split("/"):
        if not path or part in ("", ".", "..") or not _is_directory(path := f"{path}/{part}"):
            return None
    return path


def _is_directory(path: str | Path) -> bool:
    return not os.path.islink(path) and os.path.isdir(path)


def _clear_mount_points(root: Path) -> None:
    """Remove non-directories at mount points. The runtime would follow a symlink there when mounting."""
    for name in ".sandlot", "dev", "proc", "sys":
        if not _is_directory(root / name):
            (root / name).unlink(missing_ok=True)
    host.remove_tree(root / ".sandlot")


def _link(source: str, target: str, charge: Charge) -> None:
    try:
        os.link(source, target, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.EMLINK:
            raise
        _copy(source, target, charge)


def _copy(source: str, target: str, charge: Charge) -> None:
    info = os.lstat(source)
    charge(_ENTRY_BYTES + info.st_blocks * 512)
    if stat.S_ISLNK(info.st_mode):
        os.symlink(os.readlink(source), target)
    elif stat.S_ISFIFO(info.st_mode):
        os.mkfifo(target)
    else:
        with open(source, "rb", buffering=0) as old, open(target, "xb", buffering=0) as new:
            _copy_data(old.fileno(), new.fileno())
            new.truncate(info.st_size)
    _copy_metadata(source, target)


def _copy_data(old: int, new: int) -> None:
    """Copy data and keep holes. Unlike copy_file_range, sendfile works across file systems."""
    position = 0
    while True:
        try:
            position = os.lseek(old, position, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        end = os.lseek(old, position, os.SEEK_HOLE)
        os.lseek(new, position, os.SEEK_SET)
        while position < end:
            position += os.sendfile(new, old, position, end - position)


def _read_xattrs(path: str) -> dict[str, bytes]:
    names = os.listxattr(path, follow_symlinks=False)
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def _is_user_xattr(attribute: str) -> bool:
    return attribute.startswith("user.") and not attribute.startswith("user.overlay.")


def _copy_metadata(source: str, target: str) -> None:
    info = os.lstat(source)
    kept = {
        name: value
        for name, value in _read_xattrs(source).items()
        if _is_user_xattr(name) or name in (_CAPABILITY, *_ACLS)
    }
    _set_metadata(target, info, info.st_uid, info.st_gid, kept)


def _set_metadata(path: str, info: os.stat_result, uid: int, gid: int, attributes: dict[str, bytes]) -> None:
    os.lchown(path, uid, gid)  # first, because chown clears set-id bits and capabilities
    if not stat.S_ISLNK(info.st_mode):
        os.chmod(path, stat.S_IMODE(info.st_mode))
        for name, value in attributes.items():
            os.setxattr(path, name, value, follow_symlinks=False)
    os.utime(path, ns=(info.st_mtime_ns, info.st_mtime_ns), follow_symlinks=False)

"""Seeds a Pod's disk, and copies it with owners, modes, links and holes.

A sandbox's agent imports this module only in its workers.

    tree/NAME        each persistent directory
    state/MACHINE    the agent's state, which a copy of the disk does not use
    incoming, next   a copy in progress, and a complete copy that replaces `tree`
"""

from __future__ import annotations

import os
import shutil
import stat

from sandlot.agent import files, fsync
from sandlot.agent.channel import CallError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from tarfile import TarFile, TarInfo
    from typing import IO

    from sandlot.agent.channel import Message

_BUFFER = 64 << 10
_XATTR_PREFIX = "SANDLOT.xattr."  # of each attribute's PAX header; name and value are in hex


def recover(disk: str) -> None:
    """Finish or roll back an interrupted copy."""
    remove_tree(f"{disk}/incoming")
    if os.path.isdir(f"{disk}/next"):
        remove_tree(f"{disk}/tree")
        remove_tree(f"{disk}/state")
        os.rename(f"{disk}/next", f"{disk}/tree")
    os.makedirs(f"{disk}/tree", exist_ok=True)


def remove_tree(path: str) -> None:
    if os.path.lexists(path):
        if os.geteuid():  # a non-root user cannot empty a read-only directory
            for entry_path, info in _walk_all(path):
                if stat.S_ISDIR(info.st_mode):
                    os.chmod(entry_path, 0o700)
        shutil.rmtree(path)


def seed(disk: str, persistent_dirs: dict[str, str]) -> None:
    """Copy each missing persistent directory from the image to the disk. Skip unreadable files."""
    for name, source in persistent_dirs.items():
        target = f"{disk}/tree/{name}"
        if not os.path.lexists(target):
            remove_tree(scratch := f"{target}.new")
            if os.path.isdir(source) and os.access(source, os.R_OK | os.X_OK):
                _copy_tree(os.path.realpath(source), scratch)
            else:
                os.mkdir(scratch)
                os.chmod(scratch, files.UNCLAIMED_MODE)
            fsync.syncfs_path(disk)
            os.rename(scratch, target)


def pack(pipe: int, persistent_dirs: dict[str, str]) -> Message:
    import tarfile

    with open(pipe, "wb", closefd=False) as sink:
        # No `with` block: a failed archive must not get an end-of-archive marker.
        archive = tarfile.open(fileobj=sink, mode="w|", bufsize=_BUFFER)  # noqa: SIM115
        for name, top in persistent_dirs.items():
            for path, _ in _walk_all(top := os.path.realpath(top)):
                _add(archive, path, name + path[len(top) :])
        archive.close()
    return {}


def unpack(pipe: int, disk: str) -> Message:
    """Unpack a complete copy into `incoming`, or leave nothing. `commit_unpacked` installs it."""
    import tarfile

    recover(disk)
    os.mkdir(root := f"{disk}/incoming")
    try:
        with open(pipe, "rb", closefd=False) as source:
            with tarfile.open(fileobj=source, mode="r|", bufsize=_BUFFER) as archive:
                _extract_all(archive, os.path.realpath(root))
            while source.read(_BUFFER):
                pass
        fsync.syncfs_path(disk)
    except BaseException:
        remove_tree(root)
        raise
    return {}


def commit_unpacked(disk: str) -> Message:
    """Replace the disk's contents with the unpacked copy. Only the sender knows if it is complete."""
    os.rename(f"{disk}/incoming", f"{disk}/next")
    recover(disk)
    fsync.syncfs_path(disk)
    return {}


def _walk_all(top: str) -> Iterator[tuple[str, os.stat_result]]:
    """Walk a tree, parents first. Unlike `files.walk`, raise on an unreadable directory."""
    pending = [top] if os.path.lexists(top) else []
    while pending:
        info = os.lstat(path := pending.pop())
        yield path, info
        if stat.S_ISDIR(info.st_mode):
            pending += [f"{path}/{name}" for name in os.listdir(path)]


def _copy_tree(source: str, target: str) -> None:
    os.mkdir(target)
    directories = [(target, os.stat(source))]
    for path, info in files.walk(source, 4096):
        made = target + path[len(source) :]
        if stat.S_ISDIR(info.st_mode):
            os.mkdir(made)
            directories.append((made, info))
            continue
        if stat.S_ISLNK(info.st_mode):
            os.symlink(os.readlink(path), made)
        elif stat.S_ISREG(info.st_mode) and os.access(path, os.R_OK):
            shutil.copyfile(path, made)
        else:
            continue
        _set_metadata(made, info.st_uid, info.st_gid, info.st_mode, info.st_mtime)
    for made, info in reversed(directories):
        _set_metadata(made, info.st_uid, info.st_gid, info.st_mode, info.st_mtime)


def _add(archive: TarFile, path: str, name: str) -> None:
    member = archive.gettarinfo(path, name)
    if not member or member.ischr() or member.isblk():  # a socket is of no use without its process
        return
    if member.isreg() or member.isdir():
        member.pax_headers = {
            _XATTR_PREFIX + os.fsencode(key).hex(): it.hex() for key, it in _read_xattrs(path)
        }
    if member.isreg():
        with open(path, "rb") as content:
            archive.addfile(member, content)
    else:
        archive.addfile(member)
    archive.members.clear()  # type: ignore[attr-defined]  # or memory grows with the number of files
    if member.isreg() and (info := os.lstat(path)).st_nlink == 1:
        archive.inodes.pop((info.st_ino, info.st_dev), None)  # type: ignore[attr-defined]


def _read_xattrs(path: str) -> list[tuple[str, bytes]]:
    try:
        return [(name, os.getxattr(path, name)) for name in os.listxattr(path) if name.startswith("user.")]
    except OSError:
        return []


def _extract_all(archive: TarFile, root: str) -> None:
    from sandlot.agent.tar import safe_join

    directories: list[tuple[str, TarInfo]] = []
    while member := archive.next():
        archive.members.clear()  # type: ignore[attr-defined]
        path = safe_join(root, member.name)
        if "/" not in member.name and not member.isdir():
            raise CallError("bad_archive", f"{member.name!r} is not a directory")
        if member.isdir():
            os.mkdir(path)
            directories.append((path, member))
        elif member.issym():
            os.symlink(member.linkname, path)
        elif member.islnk():
            os.link(safe_join(root, member.linkname), path, follow_symlinks=False)
            continue
        elif member.isfifo():
            os.mkfifo(path)
        elif member.isreg() and (content := archive.extractfile(member)):
            _write_sparsely(content, path)
        else:
            raise CallError("bad_archive", f"{member.name!r} is a device, which a sandbox cannot hold")
        for key, value in member.pax_headers.items():
            if key.startswith(_XATTR_PREFIX):
                name = bytes.fromhex(key[len(_XATTR_PREFIX) :])
                os.setxattr(path, name, bytes.fromhex(value), follow_symlinks=False)
        if not member.isdir():
            _set_metadata(path, member.uid, member.gid, member.mode, member.mtime)
    for path, member in reversed(directories):
        _set_metadata(path, member.uid, member.gid, member.mode, member.mtime)


def _write_sparsely(content: IO[bytes], path: str) -> None:
    with open(path, "xb") as file:
        while data := content.read(_BUFFER):
            if data.count(0) == len(data):
                file.seek(len(data), os.SEEK_CUR)
            else:
                file.write(data)
        file.truncate()


def _set_metadata(path: str, uid: int, gid: int, mode: int, modified: float) -> None:
    if not os.geteuid():
        os.lchown(path, uid, gid)
    if not os.path.islink(path):
        os.chmod(path, stat.S_IMODE(mode))  # after chown, which clears the set-id bits
    os.utime(path, (modified, modified), follow_symlinks=False)

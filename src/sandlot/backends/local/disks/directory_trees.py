"""Copies and measures a disk that is a directory.

A sandbox can rename or replace any entry at any time. So each name is opened once, relative to an open
directory and without following symlinks, and all later operations use that descriptor.
"""

import errno
import json
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from sandlot.model.errors import SandboxFault

DISK, DATA, METADATA = "disk", "data", "disk.json"  # a volume's files are in `data`
VERSION = 1

_ENTRY_BYTES = 256  # charged per entry, like an inode in a disk image
_MAX_DEPTH = 1000  # each level uses a file descriptor
_VOLUME = re.compile(rb"^\S+ \S+ \S+ \S*/volumes/([^/ ]+)/disk/data \S+ (r[ow])", re.MULTILINE)
_OPEN_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


def size_limit(disk: Path) -> int:
    """Return the disk's size limit in bytes."""
    metadata = json.loads((disk / METADATA).read_text())
    if metadata["version"] > VERSION:
        raise SandboxFault(f"{disk} is of a newer format. Run the newer Sandlot that wrote it.")
    return int(metadata["size_mb"]) << 20


def mounted_volumes(pid: int) -> list[tuple[str, bool]]:
    """List the volumes that a process has mounted, and whether each is writable."""
    mounts = Path(f"/proc/{pid}/mountinfo").read_bytes()
    return [(os.fsdecode(name), mode == b"rw") for name, mode in _VOLUME.findall(mounts)]


def disk_usage(disk: Path) -> int:
    """Return the bytes used. A tree too deep to measure counts as a full disk."""
    total, linked, open_directories = 0, set(), list[tuple[int, list[str]]]()

    def enter(name: str | Path, parent: int | None) -> None:
        nonlocal total
        open_directories.append((fd := os.open(name, _OPEN_DIRECTORY, dir_fd=parent), directories := []))
        with os.scandir(fd) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    info = entry.stat(follow_symlinks=False)
                    total += _ENTRY_BYTES + info.st_blocks * 512 * (info.st_ino not in linked)
                    if stat.S_ISDIR(info.st_mode):
                        directories.append(entry.name)
                    elif info.st_nlink > 1:
                        linked.add(info.st_ino)

    try:
        enter(disk, None)
        while open_directories:
            fd, directories = open_directories[-1]
            if not directories:
                os.close(open_directories.pop()[0])
            elif len(open_directories) > _MAX_DEPTH:
                total += size_limit(disk)
                directories.clear()
            else:
                with suppress(FileNotFoundError, NotADirectoryError):
                    enter(directories.pop(), fd)
    finally:
        for fd, _ in open_directories:
            os.close(fd)
    return total


def copy(source: Path, target: Path) -> None:
    """Copy a disk with its owners, modes, times, extended attributes, hard links, holes and whiteouts."""
    with ExitStack() as stack:
        stack.callback(os.close, old := os.open(source, _OPEN_DIRECTORY))
        target.mkdir()
        target.chmod(0o755)
        (target / "links").mkdir()
        stack.callback(os.close, new := os.open(target, _OPEN_DIRECTORY))
        stack.callback(os.close, links := os.open(target / "links", _OPEN_DIRECTORY))
        copier = _Copier(links)
        names = set(os.listdir(old)) - {"work"}  # the overlay's scratch directory
        # Use a stack of generators, because a tree can be deeper than the recursion limit.
        levels = [copier.copy_entries(old, new, sorted(names))]
        stack.callback(levels.clear)
        while levels:
            if not (subdirectory := next(levels[-1], None)):
                levels.pop()
            elif len(levels) > _MAX_DEPTH:
                raise SandboxFault(
                    f"the disk has directories more than {_MAX_DEPTH} deep. Remove them first."
                )
            else:
                levels.append(copier.copy_entries(*subdirectory, os.listdir(subdirectory[0])))
        # Raises if the source was renamed for deletion, in which case the copy may be incomplete.
        source.stat()
        for name in os.listdir(links):
            os.unlink(name, dir_fd=links)
        (target / "links").rmdir()


class _Copier:
    def __init__(self, links: int) -> None:
        self._links = links  # a directory with a link to each file whose other hard links are still to come
        self._pending_links: dict[int, int] = {}  # remaining links, by inode

    def copy_entries(self, old: int, new: int, names: list[str]) -> Iterator[tuple[int, int]]:
        """Copy entries. Yield each subdirectory and its copy, which the caller fills before resuming."""
        for name in names:
            with ExitStack() as stack:
                try:
                    stack.callback(os.close, handle := os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=old))
                except FileNotFoundError:
                    continue
                info = os.stat(handle)
                if info.st_ino in self._pending_links:
                    self._link(info.st_ino, name, new)
                    continue
                if stat.S_ISDIR(info.st_mode):
                    os.mkdir(name, 0o700, dir_fd=new)
                    stack.callback(os.close, subdirectory := os.open(".", _OPEN_DIRECTORY, dir_fd=handle))
                    stack.callback(os.close, made := os.open(name, _OPEN_DIRECTORY, dir_fd=new))
                    yield subdirectory, made
                else:
                    _copy_entry(handle, info, name, new)
                # Do this last, or a directory's new entries would inherit its default ACL.
                _copy_metadata(handle, info, f"/proc/self/fd/{new}/{name}")
                if info.st_nlink > 1 and not stat.S_ISDIR(info.st_mode):
                    os.link(
                        name, str(info.st_ino), src_dir_fd=new, dst_dir_fd=self._links, follow_symlinks=False
                    )
                    self._pending_links[info.st_ino] = info.st_nlink - 1

    def _link(self, inode: int, name: str, new: int) -> None:
        self._pending_links[inode] -= 1
        if self._pending_links[inode]:
            os.link(str(inode), name, src_dir_fd=self._links, dst_dir_fd=new, follow_symlinks=False)
        else:
            del self._pending_links[inode]
            os.rename(str(inode), name, src_dir_fd=self._links, dst_dir_fd=new)


def _copy_entry(handle: int, info: os.stat_result, name: str, new: int) -> None:
    if stat.S_ISLNK(info.st_mode):
        os.symlink(os.readlink("", dir_fd=handle), name, dir_fd=new)
    elif not stat.S_ISREG(info.st_mode):  # a whiteout, a pipe or a socket
        os.mknod(name, stat.S_IFMT(info.st_mode) | 0o600, info.st_rdev, dir_fd=new)
    else:
        with ExitStack() as stack:
            stack.callback(os.close, source := os.open(f"/proc/self/fd/{handle}", os.O_RDONLY | os.O_NOATIME))
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            stack.callback(os.close, target := os.open(name, flags, 0o600, dir_fd=new))
            os.ftruncate(target, info.st_size)
            _copy_data(source, target, info.st_size)


def _copy_data(source: int, target: int, size: int) -> None:
    """Copy the data, using reflinks where possible. The file may grow or shrink during the copy."""
    position = 0
    while position < size:
        try:
            position = os.lseek(source, position, os.SEEK_DATA)
            end = min(os.lseek(source, position, os.SEEK_HOLE), size)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        if end <= position or not (
            done := os.copy_file_range(source, target, end - position, position, position)
        ):
            return
        position += done


def _copy_metadata(handle: int, info: os.stat_result, path: str) -> None:
    os.lchown(path, info.st_uid, info.st_gid)  # first, because chown clears set-id bits and capabilities
    if not stat.S_ISLNK(info.st_mode):
        os.chmod(path, stat.S_IMODE(info.st_mode))
        for name in os.listxattr(source := f"/proc/self/fd/{handle}"):
            # The other security attributes are the host's labels.
            if not name.startswith("security.") or name == "security.capability":
                os.setxattr(path, name, os.getxattr(source, name))
    os.utime(path, ns=(info.st_atime_ns, info.st_mtime_ns), follow_symlinks=False)

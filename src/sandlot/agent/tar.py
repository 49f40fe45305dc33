"""Packing and unpacking a tar stream. Only an archive worker imports this."""

from __future__ import annotations

import lzma
import os
import shutil
import tarfile
import zlib
from contextlib import suppress

from sandlot.agent import files, fsync
from sandlot.agent.channel import CallError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Message

_BUFFER = 64 << 10
_MAX_INDIVIDUAL_SYNCS = 32  # members; a larger archive uses syncfs


class _SyncTracker:
    """Syncs a few members one by one, or many with syncfs (without root, on the host's file system).

    The descriptors stay open until the worker exits. They are opened before a directory's mode can prevent
    it.
    """

    def __init__(self) -> None:
        self._count = 0
        self._member_fds: list[int] = []
        self._device_fds: dict[int, int] = {}

    def add(self, path: str) -> None:
        self._count += 1
        directory = os.path.dirname(path)
        with suppress(PermissionError):  # a directory may be writable but not readable
            if (device := os.stat(directory).st_dev) not in self._device_fds:
                self._device_fds[device] = os.open(directory, os.O_RDONLY)
        try:
            if self._count <= _MAX_INDIVIDUAL_SYNCS:
                self._member_fds.append(os.open(directory, os.O_RDONLY))
                if not os.path.islink(path) and (os.path.isfile(path) or os.path.isdir(path)):
                    self._member_fds.append(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        except PermissionError:
            self._count += _MAX_INDIVIDUAL_SYNCS

    def sync(self) -> None:
        if self._count <= _MAX_INDIVIDUAL_SYNCS:
            for fd in self._member_fds:
                fsync.sync_now(fd)
        else:
            for fd in self._device_fds.values():
                fsync.syncfs(fd)


def pack(pipe: int, directory: str, members: list[str]) -> Message:
    os.chdir(directory)
    members = members or sorted(os.listdir())
    for member in members:  # fail before the first byte, while the caller can still be given an error
        os.lstat(member)
    with open(pipe, "wb", closefd=False) as sink:
        # No `with` block: a failed archive must not get an end-of-archive marker.
        archive = tarfile.open(fileobj=sink, mode="w|", bufsize=_BUFFER)  # noqa: SIM115
        for member in members:
            archive.add(member)
        archive.close()
    return {}


def unpack(pipe: int, directory: str) -> Message:
    with open(pipe, "rb", closefd=False) as source:
        try:
            with tarfile.open(fileobj=source, mode="r|*", bufsize=_BUFFER) as archive:
                os.makedirs(directory, exist_ok=True)
                _extract_all(archive, os.path.realpath(directory))
        except (tarfile.TarError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise CallError("bad_archive", f"this is not a complete tar archive: {error}") from None
        except (ValueError, OverflowError, RecursionError) as error:
            raise CallError("bad_archive", f"the archive has an invalid header: {error}") from None
        while source.read(_BUFFER):  # the padding after the end mark
            pass
    return {"path": directory}


def _extract_all(archive: tarfile.TarFile, root: str) -> None:
    directories, written = [], _SyncTracker()
    while member := archive.next():
        archive.members.clear()  # type: ignore[attr-defined]  # or memory grows with the number of files
        path = safe_join(root, member.name)
        if member.isdir():
            if path != root:
                os.makedirs(path, exist_ok=True)
                directories.append((path, member.mode & 0o1777, member.mtime))
                written.add(path)
            continue
        files.make_parents(path)
        scratch = files.temp_path_beside(path)
        try:
            _extract(archive, member, root, scratch)
            os.rename(scratch, path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, path) from None
        finally:
            with suppress(FileNotFoundError):
                os.unlink(scratch)
        written.add(path)
    # Last and deepest first, as a read-only directory could not have been filled.
    for path, mode, modified in sorted(directories, reverse=True):
        if not os.path.islink(path) and os.geteuid() in (0, os.stat(path).st_uid):
            os.utime(path, (modified, modified))
            os.chmod(path, mode)
    written.sync()


def _extract(archive: tarfile.TarFile, member: tarfile.TarInfo, root: str, path: str) -> None:
    if member.issym():
        os.symlink(member.linkname, path)
    elif member.islnk():
        os.link(safe_join(root, member.linkname), path, follow_symlinks=False)
    elif member.isfifo():
        os.mkfifo(path, member.mode & 0o777)
    elif member.isreg() and (content := archive.extractfile(member)):
        with open(path, "xb") as file:
            shutil.copyfileobj(content, file, _BUFFER)
        os.chmod(path, member.mode & 0o777)
        os.utime(path, (member.mtime, member.mtime))
    else:
        raise CallError("bad_archive", f"{member.name!r} is a device, which a sandbox cannot hold")


def safe_join(root: str, name: str) -> str:
    if not name.startswith("/") and ".." not in name.split("/"):
        parent, last = os.path.split(os.path.normpath(os.path.join(root, name)))
        path = os.path.join(os.path.realpath(parent), last)
        if os.path.commonpath([root, path]) == root:
            return path
    raise CallError("bad_archive", f"{name!r} in the archive leads outside {root}")

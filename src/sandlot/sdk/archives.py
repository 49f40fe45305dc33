"""A local directory to a tar stream, and a sandbox's tar to a local directory."""

import io
import os
import re
import secrets
import shutil
import stat
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sandlot.model.tars import BoundedTarInfo
from sandlot.sdk.content import CHUNK_SIZE
from sandlot.sdk.errors import UnsafeDownload

_WINDOWS = os.name == "nt"
_INVALID_WINDOWS_NAME = re.compile(
    r'(?is).*[\x00-\x1f\\:*?"<>|].*|.*[. ]|(con|conin\$|conout\$|prn|aux|nul|com.|lpt.) *(\..*)?'
)


def pack(directory: Path, skipped: list[str], only: Iterable[Path] | None = None) -> Iterator[bytes]:
    """What it holds, with links as links. The names of sockets, pipes and devices go to `skipped`."""
    pending = bytearray()  # a write for each small header would be most of the cost
    for data in _members(directory, skipped, _walk(directory) if only is None else only):
        pending += data
        if len(pending) >= CHUNK_SIZE:
            yield bytes(pending)
            pending.clear()
    yield bytes(pending + bytes(2 * tarfile.BLOCKSIZE))


def _walk(directory: Path) -> Iterator[Path]:
    paths = sorted(directory.iterdir(), reverse=True)
    while paths:
        yield (path := paths.pop())
        if stat.S_ISDIR(path.lstat().st_mode):
            paths += sorted(path.iterdir(), reverse=True)


def _members(directory: Path, skipped: list[str], paths: Iterable[Path]) -> Iterator[bytes]:
    describer = tarfile.TarFile(fileobj=io.BytesIO(), mode="w")
    for path in paths:
        name = path.relative_to(directory).as_posix()
        member = describer.gettarinfo(path, name)
        if member is None or member.isdev():
            skipped.append(name)
            continue
        yield member.tobuf(tarfile.PAX_FORMAT, "utf-8")
        if member.isreg():
            with path.open("rb") as file:
                for left in range(member.size, 0, -CHUNK_SIZE):
                    data = file.read(min(left, CHUNK_SIZE))
                    if len(data) < min(left, CHUNK_SIZE):
                        raise OSError(f"{path} shrank while it was read")
                    yield data
            yield bytes(-member.size % tarfile.BLOCKSIZE)


class _Member(BoundedTarInfo):
    max_extension = 64 << 10


def unpack(tar: IO[bytes], directory: Path) -> list[str]:
    """Writes nothing outside `directory`, and through no link. Returns the names of what it left out.

    Those are pipes, devices, and links that lead outside, where a later reader would be sent to other files.
    """
    skipped = []
    directory.mkdir(parents=True, exist_ok=True)
    try:
        with tarfile.open(fileobj=tar, mode="r:", tarinfo=_Member, encoding="utf-8") as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]  # or memory grows with their number
                if not _extract(archive, member, directory):
                    skipped.append(member.name)
    except (tarfile.TarError, RecursionError, ValueError, OverflowError) as error:
        raise UnsafeDownload(f"the sandbox sent a broken archive: {error}.") from None
    return skipped


def _extract(archive: tarfile.TarFile, member: tarfile.TarInfo, root: Path) -> bool:
    parts = _safe_path_parts(member.name)
    if member.isdir():
        _make_directories(root, parts, member.mode)
        return True
    if not parts:
        raise UnsafeDownload("the sandbox sent a file with no name.")
    if member.issym() and not _stays_inside(member.linkname, len(parts) - 1):
        return False
    if not (member.isreg() or member.issym() or member.islnk()):
        return False
    with replace_atomically(_make_directories(root, parts[:-1]) / parts[-1]) as scratch:
        if member.issym():
            scratch.symlink_to(member.linkname)
        elif member.islnk():
            *parents, name = _safe_path_parts(member.linkname) or ["."]
            original = _make_directories(root, parents) / name
            if not stat.S_ISREG(original.lstat().st_mode):  # a symlink means something else from elsewhere
                raise UnsafeDownload(f"the sandbox sent {member.name!r} as a hard link to what is no file.")
            os.link(original, scratch)
        elif source := archive.extractfile(member):
            with create_file(scratch, member.mode) as file:
                shutil.copyfileobj(source, file, CHUNK_SIZE)
            os.utime(scratch, (member.mtime, member.mtime))
    return True


def _safe_path_parts(name: str) -> list[str]:
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if name.startswith("/") or ".." in parts:
        raise UnsafeDownload(f"the sandbox sent {name!r}, which lies outside the directory.")
    if _WINDOWS and any(map(_INVALID_WINDOWS_NAME.fullmatch, parts)):
        raise UnsafeDownload(f"the sandbox sent {name!r}, which cannot be a file's name on Windows.")
    return parts


def _make_directories(root: Path, parts: list[str], mode: int = 0o777) -> Path:
    for part in parts:
        root /= part
        with suppress(FileExistsError):
            root.mkdir(mode & 0o777 | 0o700)
        if not stat.S_ISDIR(root.lstat().st_mode):
            raise UnsafeDownload(
                f"the sandbox sent a directory for {str(root)!r}, which is a link or a file."
            )
    return root


def _stays_inside(target: str, depth: int) -> bool:
    """Only leading `..` can be counted: after a name, which may be a link, it could go anywhere."""
    parts = [part for part in target.split("/") if part not in ("", ".")]
    ups = parts.count("..")
    return not (_WINDOWS or target.startswith("/") or ups > depth or ".." in parts[ups:])


def create_file(path: Path, mode: int) -> IO[bytes]:
    """A new file. Of a sandbox's mode it takes no set-id bit, and nothing that the umask forbids."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode & 0o777 | 0o600))


@contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """A free name beside `path`. What the block makes there takes its place, unless the block fails."""
    scratch = path.with_name(f".sandlot-{secrets.token_hex(8)}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)

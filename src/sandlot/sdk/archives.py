"""Packs a local directory as a tar stream, and safely unpacks a tar from a sandbox."""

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
    """Yield a tar of the directory without following links. Sockets, pipes and devices go in `skipped`."""
    pending = bytearray()  # buffered, because writing each small header separately is slow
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
    header_builder = tarfile.TarFile(fileobj=io.BytesIO(), mode="w")
    for path in paths:
        name = path.relative_to(directory).as_posix()
        member = header_builder.gettarinfo(path, name)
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
    """Extract a tar without writing outside `directory` or through a link. Return the skipped names.

    Pipes, devices and links that point outside are skipped. Such a link would redirect a later reader.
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
            if not stat.S_ISREG(original.lstat().st_mode):  # a relative symlink would change its target
                raise UnsafeDownload(f"the sandbox sent {member.name!r} as a hard link to a non-file.")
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
    """Check a link target. Only leading `..` is safe: any earlier component could itself be a link."""
    parts = [part for part in target.split("/") if part not in ("", ".")]
    parent_steps = parts.count("..")
    return not (_WINDOWS or target.startswith("/") or parent_steps > depth or ".." in parts[parent_steps:])


def create_file(path: Path, mode: int) -> IO[bytes]:
    """Create a new file with `mode`, without set-id bits and subject to the umask."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode & 0o777 | 0o600))


@contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path next to `path`, and rename it to `path` if the block succeeds."""
    scratch = path.with_name(f".sandlot-{secrets.token_hex(8)}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        scratch.unlink(missing_ok=True)

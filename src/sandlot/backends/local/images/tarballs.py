"""Reads tar files that tenants upload. A member's name is never used as a path without validation."""

import hashlib
import io
import json
import re
import shutil
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sandlot.backends import build_copy
from sandlot.model.errors import Invalid
from sandlot.model.tars import BoundedTarInfo

_MAX_READ = 1 << 20
_MAX_HEADERS = 64 << 20  # bytes; all headers are kept in memory
_LAYOUT_FILE = re.compile(r"index\.json|oci-layout|blobs/sha(256|512)/[0-9a-f]{64,128}")


class _BoundedReader(io.FileIO):
    """Limits read sizes, because tarfile reads a whole extended header of any declared size."""

    remaining: float = _MAX_HEADERS

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= min(_MAX_READ, self.remaining):
            raise tarfile.ReadError("it has too many members, or too long a header")
        self.remaining -= size
        return super().read(size)


@contextmanager
def _open_tar(path: Path) -> Iterator[tarfile.TarFile]:
    try:
        with (
            _BoundedReader(path) as file,
            tarfile.open(fileobj=file, mode="r:", tarinfo=BoundedTarInfo) as archive,
        ):
            archive.getmembers()
            file.remaining = float("inf")
            yield archive
    except (tarfile.TarError, ValueError, RecursionError) as error:
        message = f"this is not a usable tar archive, plain or gzipped: {error}."
        raise Invalid(message, code="bad_archive") from None


def validate_and_hash(path: Path) -> str:
    with _open_tar(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def image_source(path: Path) -> str:
    """Return the skopeo source for an archive, relative to its directory.

    An OCI layout is unpacked first, without its links.
    """
    with _open_tar(path) as archive:
        files = {member.name.removeprefix("./"): member for member in archive if member.isreg()}
        if "manifest.json" in files:
            return f"docker-archive:{path.name}"
        if "index.json" not in files:
            raise Invalid(
                "the archive holds no image. Make it with docker save, or skopeo copy to oci-archive:.",
                code="bad_archive",
            )
        for name, member in files.items():
            if _LAYOUT_FILE.fullmatch(name) and (content := archive.extractfile(member)):
                target = path.parent / "uploaded" / name
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("xb") as file:
                    shutil.copyfileobj(content, file)
    path.unlink()
    return "oci:uploaded"


def fingerprint(path: Path, sources: Sequence[str]) -> str:
    """Hash the selected files. Timestamps are ignored, so that a fresh checkout still hits the cache."""
    total = hashlib.sha256()
    with _open_tar(path) as archive:
        try:
            for member, below in build_copy.select_members(archive, sources):
                fields = [member.name, below, member.type.hex(), member.mode, member.linkname, member.size]
                total.update(json.dumps(fields).encode())
                if (member.isreg() or member.islnk()) and (content := archive.extractfile(member)):
                    while data := content.read(_MAX_READ):
                        total.update(data)
        except (FileNotFoundError, KeyError) as error:
            raise Invalid(f"{error.args[0]}.", code="file_not_found") from None
    return total.hexdigest()

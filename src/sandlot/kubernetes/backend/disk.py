"""Describes the contents of a PVC or a snapshot. The description is stored in an annotation."""

import json
import posixpath
from dataclasses import asdict, dataclass
from typing import Self

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.objects import Object, annotations_of
from sandlot.model.sandbox import Image

WORKSPACE = "/workspace"

# Keyed by directory name on the disk. The agent keeps a modified /etc/passwd in `accounts`.
_PERSISTENT_DIRS = {
    "workspace": WORKSPACE,
    "home": "/home",
    "root": "/root",
    "accounts": "/.sandlot/accounts",
}
_NEVER_PERSISTED = ("/proc", "/sys", "/dev", "/.sandlot")


@dataclass(frozen=True, slots=True)
class Disk:
    digest: str  # the image digest that the core uses
    reference: str  # what the node pulls
    pinned: bool
    pull_secret: str
    workdir: str  # an extra directory to persist, if any
    size_mb: int
    seeded: bool = False
    used_bytes: int = 0  # at the last stop
    home: str = ""  # another extra directory. Neither it nor `workdir` is inside the other.

    @classmethod
    def from_image(cls, image: Image, size_mb: int) -> Self:
        reference = image.reference or image.digest
        workdir, home = _extra_directory(image.workdir), _extra_directory(image.home)
        if workdir and _is_under(home, workdir):
            home = ""
        elif home and _is_under(workdir, home):
            workdir = ""
        pinned = bool(image.reference)
        return cls(image.digest, reference, pinned, image.pull_secret, workdir, size_mb, home=home)

    @classmethod
    def from_object(cls, obj: Object | None) -> Self | None:
        """Read the annotation. Return None if the disk is not yet complete, or is deleted."""
        if not obj or claims.DISK not in annotations_of(obj):
            return None
        metadata_keys.check_format(obj)
        return cls(**json.loads(annotations_of(obj)[claims.DISK]))

    def to_annotation(self) -> dict[str, str]:
        return {claims.DISK: json.dumps(asdict(self), separators=(",", ":"))}

    @property
    def persistent_dirs(self) -> dict[str, str]:
        extra = {"workdir": self.workdir, "user-home": self.home}
        return _PERSISTENT_DIRS | {name: path for name, path in extra.items() if path}

    @property
    def has_mutable_tag(self) -> bool:
        """Whether it uses a tenant's tag because no digest is known. For base, `digest` is the image name."""
        return "sha256:" not in self.reference and self.reference != self.digest


def persists_path(image: Image, path: str) -> bool:
    """Whether a path survives a stop. `/` counts: it always exists, and no disk could hold it."""
    path = _normalize(path)
    return path == "/" or _is_under(path, *Disk.from_image(image, 0).persistent_dirs.values())


def _extra_directory(path: str) -> str:
    path = _normalize(path)
    return "" if path == "/" or _is_under(path, *_PERSISTENT_DIRS.values(), *_NEVER_PERSISTED) else path


def _normalize(path: str) -> str:
    return posixpath.normpath(f"/{path.lstrip('/')}")


def _is_under(path: str, *directories: str) -> bool:
    return any(f"{path}/".startswith(f"{directory}/") for directory in directories)

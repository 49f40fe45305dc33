"""A volume's files, described by numeric owner, mode and times."""

from dataclasses import dataclass

from sandlot.model import validation
from sandlot.model.guest import FileType

_MAX_ID = (1 << 31) - 1  # a host may have fewer


@dataclass(frozen=True, slots=True)
class Inode:
    path: str
    type: FileType
    target: str
    size: int
    mode: int
    uid: int
    gid: int
    accessed_at: float
    modified_at: float
    changed_at: float


@dataclass(frozen=True, slots=True)
class FilePermissions:
    """A file's owner and mode.

    None keeps the current value. For a new file, None means a sandbox's default user and the default mode.
    """

    uid: int | None = None
    gid: int | None = None
    mode: int | None = None

    def check(self) -> None:
        for field, maximum in ("uid", _MAX_ID), ("gid", _MAX_ID), ("mode", 0o7777):
            validation.check_range(field, getattr(self, field) or 0, 0, maximum)

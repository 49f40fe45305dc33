"""Mount validation, and the allowlist of host directories."""

import posixpath
from collections.abc import Sequence
from pathlib import PurePosixPath

from sandlot.model import validation
from sandlot.model.errors import Forbidden, Invalid
from sandlot.model.identity import OPERATOR, Owner
from sandlot.model.volumes import Mount
from sandlot.settings.schema import Settings

MAX_MOUNTS = 16

_RESERVED_PATHS = ("/proc", "/sys", "/dev", "/.sandlot")


def normalize_path(field: str, value: str) -> str:
    validation.check_path(field, value)
    if not value.startswith("/") or ".." in value.split("/"):
        raise Invalid(f"{field} must be an absolute path with no '..', such as /data.", field=field)
    return posixpath.normpath("/" + value.lstrip("/"))


def _overlap(first: str, second: str) -> bool:
    return PurePosixPath(first).is_relative_to(second) or PurePosixPath(second).is_relative_to(first)


def check_no_conflicts(mounts: Sequence[Mount]) -> None:
    if len(mounts) > MAX_MOUNTS:
        raise Invalid(f"a sandbox has at most {MAX_MOUNTS} mounts.", field="mounts")
    for number, mount in enumerate(mounts):
        earlier = mounts[:number]
        for taken in *_RESERVED_PATHS, *(other.path for other in earlier):
            if _overlap(mount.path, taken):
                raise Invalid(f"the path {mount.path} overlaps {taken}. Choose another.", field="path")
        if any((other.volume, other.host_path) == (mount.volume, mount.host_path) for other in earlier):
            message = f"{mount.volume or mount.host_path} is mounted twice. Keep one, and link to it."
            raise Invalid(message, field="mounts")


def allowed_root(settings: Settings, owner: Owner, path: str, read_only: bool) -> str:
    """Return the allowlist entry from which to resolve a host path.

    The innermost matching entry decides whether the path is writable.
    """
    if owner != OPERATOR and settings.host_directories_for == "operator":
        raise _host_path_forbidden("only the operator may mount host directories. Use a volume.")
    writable = {
        normalize_path("host_directories", entry.removesuffix(":ro")): not entry.endswith(":ro")
        for entry in settings.host_directories
    }
    roots = sorted(root for root in writable if PurePosixPath(path).is_relative_to(root))
    if not roots:
        raise _host_path_forbidden(f"{path} is not under the server's host_directories. Use a volume.")
    if not read_only and not writable[roots[-1]]:
        raise _host_path_forbidden(f"{path} may only be read. Set read_only.")
    return roots[0]  # the outermost, because a sandbox could replace an inner one with a symlink


def _host_path_forbidden(message: str) -> Forbidden:
    return Forbidden(message, code="host_path_not_allowed", field="host_path")

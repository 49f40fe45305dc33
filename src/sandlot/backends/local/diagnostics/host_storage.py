"""Whether a directory's file system can hold the data or the cache, for `doctor`."""

import errno
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

from sandlot.backends.local import id_maps
from sandlot.backends.local.diagnostics import host_advice

_NETWORK_FILESYSTEMS = {
    "nfs",
    "nfs4",
    "cifs",
    "smb3",
    "ceph",
    "9p",
    "vboxsf",
    "virtiofs",
    "fuse.sshfs",
    "fuse.glusterfs",
}


@dataclass(frozen=True, slots=True)
class StorageProblem:
    detail: str
    fix: str
    fatal: bool


def nearest_existing(directory: Path) -> Path:
    """Return the directory, or its nearest existing ancestor."""
    return next(it for it in (directory, *directory.absolute().parents) if os.path.isdir(it))


def filesystem_type(directory: Path) -> str:
    """Return the directory's file system type, as the mount table names it."""
    fd = os.open(nearest_existing(directory), os.O_PATH)
    try:
        mount = re.findall(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{fd}").read_text())
    finally:
        os.close(fd)
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if line.split()[:1] == mount:
            return line.partition(" - ")[2].split()[0]
    return "unknown"


def find_problem(setting: str, directory: Path, *, executes: bool) -> StorageProblem | None:
    """Return the most serious problem. `executes` says whether programs run from the directory."""
    existing, name = nearest_existing(directory), filesystem_type(directory)
    move = f"Put {setting} on a local ext4, XFS or Btrfs"
    if name == "9p" and existing.is_relative_to("/mnt"):
        move += ", and not on a Windows drive"
    if id_maps.is_root() and (error := _image_storage_error(existing)):
        return StorageProblem(f"{existing} ({name}) {error}", f"{move}.", fatal=True)
    if executes and os.statvfs(existing).f_flag & os.ST_NOEXEC:
        return StorageProblem(
            f"{existing} is mounted noexec", f"{move} that is mounted without it.", fatal=True
        )
    if setting != "data_dir":  # the other problems risk data loss, and the cache can be rebuilt
        return None
    if name in _NETWORK_FILESYSTEMS:
        detail = f"{existing} is on {name}, where the locks that protect the database and disks may not hold"
        return StorageProblem(detail, f"{move}.", fatal=False)
    if name in ("tmpfs", "ramfs"):
        return StorageProblem(f"{existing} is in memory, so a reboot erases it", f"{move}.", fatal=False)
    if name == "overlay" and host_advice.in_container():
        detail = f"{existing} is on the container's own root, so it is erased with the container"
        return StorageProblem(detail, "Put data_dir on a volume.", fatal=False)
    if name == "zfs" and misreports_holes(version := _zfs_version()):
        detail = f"OpenZFS {version} may have CVE-2023-49298, which can corrupt a copy of a disk"
        return StorageProblem(detail, "Upgrade to 2.1.14 or 2.2.2, unless yours is patched.", fatal=False)
    return None


def misreports_holes(zfs_version: str) -> bool:
    numbers = tuple(map(int, re.findall(r"\d+", zfs_version)[:3]))
    return bool(numbers) and (numbers < (2, 1, 14) or (2, 2, 0) <= numbers < (2, 2, 2))


def _zfs_version() -> str:
    path = Path("/sys/module/zfs/version")
    return path.read_text().strip() if path.exists() else ""


def _image_storage_error(existing: Path) -> str:
    """Check that chown, hard links and symlinks work, as images require. Ignore a full disk."""
    failure = "cannot be written"
    try:
        with tempfile.TemporaryDirectory(prefix=".sandlot-doctor-", dir=existing) as scratch:
            (file := Path(scratch, "file")).touch()
            failure = "cannot give a file to another user"
            os.chown(file, id_maps.FIRST_ID, id_maps.FIRST_ID)
            if file.stat().st_uid != id_maps.FIRST_ID:
                return failure
            failure = "cannot hold links"
            Path(scratch, "hard").hardlink_to(file)
            Path(scratch, "symbolic").symlink_to("file")
    except OSError as error:
        return "" if error.errno in (errno.ENOSPC, errno.EDQUOT) else f"{failure}: {error.strerror}"
    return ""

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
    """The directory, or the one that it will be made in."""
    return next(it for it in (directory, *directory.absolute().parents) if os.path.isdir(it))


def filesystem_type(directory: Path) -> str:
    """The type of its file system, as the mount table names it."""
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
    """The worst one. `executes` is whether the host runs programs from the directory."""
    place, name = nearest_existing(directory), filesystem_type(directory)
    move = f"Put {setting} on a local ext4, XFS or Btrfs"
    if name == "9p" and place.is_relative_to("/mnt"):
        move += ", and not on a Windows drive"
    if id_maps.is_root() and (error := _image_storage_error(place)):
        return StorageProblem(f"{place} ({name}) {error}", f"{move}.", fatal=True)
    if executes and os.statvfs(place).f_flag & os.ST_NOEXEC:
        return StorageProblem(f"{place} is mounted noexec", f"{move} that is mounted without it.", fatal=True)
    if setting != "data_dir":  # the rest are risks to data, and the cache can be built again
        return None
    if name in _NETWORK_FILESYSTEMS:
        detail = f"{place} is on {name}, where the locks that protect the database and disks may not hold"
        return StorageProblem(detail, f"{move}.", fatal=False)
    if name in ("tmpfs", "ramfs"):
        return StorageProblem(f"{place} is in memory, so a reboot erases it", f"{move}.", fatal=False)
    if name == "overlay" and host_advice.in_container():
        detail = f"{place} is on the container's own root, so it is erased with the container"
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


def _image_storage_error(place: Path) -> str:
    """An image's files need the sandboxes' owners, and both kinds of link. A full disk is no such fault."""
    doing = "cannot be written"
    try:
        with tempfile.TemporaryDirectory(prefix=".sandlot-doctor-", dir=place) as scratch:
            (file := Path(scratch, "file")).touch()
            doing = "cannot give a file to another user"
            os.chown(file, id_maps.FIRST_ID, id_maps.FIRST_ID)
            if file.stat().st_uid != id_maps.FIRST_ID:
                return doing
            doing = "cannot hold links"
            Path(scratch, "hard").hardlink_to(file)
            Path(scratch, "symbolic").symlink_to("file")
    except OSError as error:
        return "" if error.errno in (errno.ENOSPC, errno.EDQUOT) else f"{doing}: {error.strerror}"
    return ""

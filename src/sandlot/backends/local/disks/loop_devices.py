"""A sandbox's disk: a sparse ext4 image on a loop device."""

import errno
import fcntl
import os
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sandlot.backends.local import host
from sandlot.model.errors import SandboxFault

_LOOP_CONFIGURE, _LOOP_CTL_GET_FREE = 0x4C0A, 0x4C82
_LO_FLAGS_AUTOCLEAR = 4
_LOOP_CONFIG = struct.Struct("=II52xI240x")  # struct loop_config: fd, block_size, info.lo_flags
_TIMEOUT = 1  # second

# The inode tables are holes, which read as the zeros that the kernel would write there.
MOUNT_OPTIONS = "noinit_itable,discard,errors=remount-ro"


def format_disk(path: Path, size_mb: int) -> None:
    with open(path, "xb") as file:
        file.truncate(size_mb << 20)
    # These options minimize the blocks written to a new disk, so that copying it is fast.
    features = "sparse_super2,^resize_inode"
    extended = "num_backup_sb=0,lazy_itable_init=1,lazy_journal_init=1,nodiscard"
    host.run("mkfs.ext4", "-qF", "-b4096", "-i8192", "-I256", "-m0", "-O", features, "-E", extended, path)


def copy(source: Path, target: Path) -> None:
    """Copy a sparse file and keep its holes. The kernel uses reflinks where possible."""
    with open(source, "rb", buffering=0) as old, open(target, "xb", buffering=0) as new:
        new.truncate(os.fstat(old.fileno()).st_size)
        position = 0
        while True:
            try:
                position = old.seek(position, os.SEEK_DATA)
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return
                raise
            end = old.seek(position, os.SEEK_HOLE)
            while position < end:
                position += os.copy_file_range(old.fileno(), new.fileno(), end - position, position, position)


def allocated_bytes(path: Path) -> int:
    try:
        return path.stat().st_blocks * 512
    except FileNotFoundError:
        return 0


def _try_lock(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_attached(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            free = _try_lock(file.fileno(), fcntl.LOCK_SH)
            fcntl.flock(file, fcntl.LOCK_UN)  # a child that is being started may hold the file open
            return not free
    except FileNotFoundError:
        return False


def _lock_exclusive(fd: int) -> None:
    """Retry briefly, because `is_attached` takes the lock and the kernel releases it with a delay."""
    deadline = time.monotonic() + _TIMEOUT
    while not _try_lock(fd, fcntl.LOCK_EX):
        if time.monotonic() > deadline:
            raise SandboxFault("the sandbox's disk is still in use. Try again shortly.")
        time.sleep(0.001)


@contextmanager
def attach_loop_device(path: Path) -> Iterator[str]:
    """Attach the image to a loop device, which detaches when it is no longer open or mounted.

    The device keeps this file open, and so holds its lock, while attached. The lock prevents a second mount,
    which would corrupt the image, even across a server restart.
    """
    with open(path, "r+b", buffering=0) as image, open("/dev/loop-control", "rb", buffering=0) as control:
        _lock_exclusive(image.fileno())
        config = _LOOP_CONFIG.pack(image.fileno(), 4096, _LO_FLAGS_AUTOCLEAR)
        for attempt in range(200):
            name = f"/dev/loop{fcntl.ioctl(control, _LOOP_CTL_GET_FREE)}"
            try:
                device = _configure(name, config)
            except OSError as error:
                if error.errno not in (errno.EBUSY, errno.ENXIO):  # another process took the device first
                    raise
                time.sleep(attempt / 10000)
                continue
            try:
                yield name
            finally:
                os.close(device)
            return
        raise SandboxFault("no loop device is free on the host.")


def open_device(path: str, flags: int) -> int:
    """Open a loop device, creating its node if needed. A container's /dev lacks newer devices."""
    with suppress(FileNotFoundError):
        return os.open(path, flags)
    major, minor = Path("/sys/block", os.path.basename(path), "dev").read_text().split(":")
    with suppress(FileExistsError):
        os.mknod(path, stat.S_IFBLK | 0o600, os.makedev(int(major), int(minor)))
    return os.open(path, flags)


def _configure(name: str, config: bytes) -> int:
    device = open_device(name, os.O_RDWR)
    try:
        fcntl.ioctl(device, _LOOP_CONFIGURE, config)
    except OSError:
        os.close(device)
        raise
    return device

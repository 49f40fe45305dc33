"""Access from the host to a disk image's file system, to share it or to freeze it for a copy.

All mounts here are detached and end when their descriptor closes, so a crash cannot leak one.
"""

import asyncio
import errno
import fcntl
import os
import struct
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from sys import executable

from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks import loop_devices
from sandlot.backends.local.disks.interface import RunningContainer
from sandlot.model.errors import SandboxFault

_FIFREEZE, _FITHAW = 0xC0045877, 0xC0045878
_LOOP_GET_STATUS64 = 0x4C05
_LOOP_INFO = struct.Struct("=QQ216x")  # struct loop_info64: the device and inode of the image
_TIMEOUT = 10  # seconds
_NUDGE_INTERVAL = 0.5
# EBUSY comes from mounting a file system that has become read-only.
_WRITE_FAILURE_ERRNOS = (
    errno.EIO,
    errno.EROFS,
    errno.ENOSPC,
    errno.EBUSY,
)

_devices: dict[bytes, str] = {}  # cached from the last search, which reads one file per loop device

# A freeze outlives the process that made it. This guard thaws if its input closes without a line.
_THAW_SCRIPT = f"import fcntl, sys; fcntl.ioctl(int(sys.argv[1]), {_FITHAW})"
_THAW_GUARD_ARGV = ["/bin/sh", "-c", 'read line || exec "$@"', "thaw", executable, "-ISc", _THAW_SCRIPT]


@contextmanager
def closing_fd(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def find_loop_device(image: Path) -> Iterator[str | None]:
    """Yield the image's loop device, or None. The device stays attached until the block ends."""
    deadline, wanted = time.monotonic() + _TIMEOUT, image.stat()
    while loop_devices.is_attached(image):
        for name in _candidate_devices(image):
            found = None
            with ExitStack() as stack:
                with suppress(OSError):  # it was detached meanwhile
                    device = stack.enter_context(closing_fd(loop_devices.open_device(name, os.O_RDONLY)))
                    found = _LOOP_INFO.unpack(fcntl.ioctl(device, _LOOP_GET_STATUS64, bytes(_LOOP_INFO.size)))
                if found == (wanted.st_dev, wanted.st_ino):
                    yield name
                    return
        if time.monotonic() > deadline:
            raise SandboxFault("the disk is held by something else on the host. Try again shortly.")
        time.sleep(0.002)
    yield None


def _candidate_devices(image: Path) -> Iterator[str]:
    """Yield devices that may hold the image. Opening another machine's device would delay its detach."""
    wanted = os.fsencode("/".join(image.parts[-2:]))
    if (last := _devices.get(wanted)) and _backing_file(last) == wanted:
        yield f"/dev/{last}"
    backings = {name: _backing_file(name) for name in os.listdir("/sys/block") if name.startswith("loop")}
    _devices.clear()
    _devices.update((backing, name) for name, backing in backings.items())
    yield from (f"/dev/{name}" for name, backing in backings.items() if backing == wanted)


def _backing_file(device: str) -> bytes:
    """Return the last two components of the path of the device's backing file."""
    with suppress(OSError), open(f"/sys/block/{device}/loop/backing_file", "rb", buffering=0) as file:
        return b"/".join(file.read().removesuffix(b"\n").split(b"/")[-2:])
    return b""


def wait_detached(image: Path) -> bool:
    """Wait briefly for the loop device to detach, which happens some time after the last unmount."""
    deadline = time.monotonic() + _TIMEOUT
    while loop_devices.is_attached(image):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


@contextmanager
def detached_mount(image: Path) -> Iterator[int]:
    """Mount the image. If it is in use, reuse its loop device, so that both share one file system."""
    with ExitStack() as stack:
        device = stack.enter_context(find_loop_device(image)) or stack.enter_context(
            loop_devices.attach_loop_device(image)
        )
        yield stack.enter_context(
            closing_fd(sys.fsmount("ext4", f"source={device},{loop_devices.MOUNT_OPTIONS}"))
        )


@contextmanager
def open_root(image: Path) -> Iterator[int]:
    """Mount the image and open its root directory."""
    with detached_mount(image) as mount, closing_fd(os.open(".", os.O_RDONLY, dir_fd=mount)) as top:
        yield top


def flush(image: Path) -> bool:
    """Flush the image. Return False if a host write failed; the journal then needs a remount."""
    if not loop_devices.is_attached(image):
        return True
    try:
        with open_root(image) as top:
            os.utime(top)  # ext4 notices a failed journal only at its next write
            sys.syncfs(top)
    except OSError as error:
        if error.errno not in _WRITE_FAILURE_ERRNOS:
            raise
        return False
    return True


def _frozen_marker(image: Path) -> Path:
    return image.with_suffix(".frozen")


@contextmanager
def _frozen(image: Path) -> Iterator[None]:
    """Flush and freeze the file system. Writers block until the block ends."""
    if not loop_devices.is_attached(image):
        yield
        return
    with (
        open_root(image) as top,
        subprocess.Popen(
            [*_THAW_GUARD_ARGV, str(top)], stdin=subprocess.PIPE, pass_fds=[top], start_new_session=True
        ) as thaw_guard,
    ):
        _frozen_marker(image).touch()
        fcntl.ioctl(top, _FIFREEZE)
        try:
            yield
        finally:
            fcntl.ioctl(top, _FITHAW)
            thaw_guard.communicate(b"\n")
            _frozen_marker(image).unlink()


def thaw_all(directory: Path) -> None:
    """Thaw file systems left frozen by a server that was killed together with its thaw guards."""
    for marker in directory.glob("*/*.frozen"):
        if loop_devices.is_attached(image := marker.with_suffix(".img")):
            with open_root(image) as top, suppress(OSError):  # it is not frozen
                fcntl.ioctl(top, _FITHAW)
        marker.unlink()


async def copy_consistent(
    image: Path, target: Path, get_writers: Callable[[], Iterable[RunningContainer]]
) -> None:
    def copy() -> None:
        with _frozen(image):
            loop_devices.copy(image, target)

    copying = asyncio.ensure_future(asyncio.to_thread(copy))
    while not (await asyncio.wait([copying], timeout=_NUDGE_INTERVAL))[0]:
        # A splice from an idle pipe counts as a write in progress, and would block the freeze forever. The
        # cgroup freezer restarts the call, which then waits like any other writer.
        with suppress(OSError):
            for container in [] if target.exists() else get_writers():
                if not container.cgroup.is_frozen():
                    container.cgroup.freeze(True)
                    container.cgroup.freeze(False)
    copying.result()

"""The file system in a disk image, reached from the host: to share it, or to hold it still for a copy.

Each mount here is attached nowhere and ends with its descriptor, so no crash can leak one.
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
_WRITE_FAILURE_ERRNOS = (
    errno.EIO,
    errno.EROFS,
    errno.ENOSPC,
    errno.EBUSY,
)  # the last from joining one that went read-only

_devices: dict[bytes, str] = {}  # as of the latest search, which reads a file for each device of the host

# A freeze outlives its process. This waits beside it, and thaws if its input ends without a line.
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
    """The loop device that has the image, which keeps it until the block ends. None if none has."""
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
    """The devices that may have it. To open another machine's would hold up its detaching."""
    wanted = os.fsencode("/".join(image.parts[-2:]))
    if (last := _devices.get(wanted)) and _backing_file(last) == wanted:
        yield f"/dev/{last}"
    backings = {name: _backing_file(name) for name in os.listdir("/sys/block") if name.startswith("loop")}
    _devices.clear()
    _devices.update((backing, name) for name, backing in backings.items())
    yield from (f"/dev/{name}" for name, backing in backings.items() if backing == wanted)


def _backing_file(device: str) -> bytes:
    """The last two parts of its file's path."""
    with suppress(OSError), open(f"/sys/block/{device}/loop/backing_file", "rb", buffering=0) as file:
        return b"/".join(file.read().removesuffix(b"\n").split(b"/")[-2:])
    return b""


def wait_detached(image: Path) -> bool:
    """Waits a little, as the kernel lets go some time after the last unmount."""
    deadline = time.monotonic() + _TIMEOUT
    while loop_devices.is_attached(image):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


@contextmanager
def detached_mount(image: Path) -> Iterator[int]:
    """A new mount. Mounts of one device share one file system, so an image in use is joined, not attached."""
    with ExitStack() as stack:
        device = stack.enter_context(find_loop_device(image)) or stack.enter_context(
            loop_devices.attach_loop_device(image)
        )
        yield stack.enter_context(
            closing_fd(sys.fsmount("ext4", f"source={device},{loop_devices.MOUNT_OPTIONS}"))
        )


@contextmanager
def open_root(image: Path) -> Iterator[int]:
    """Its top directory."""
    with detached_mount(image) as mount, closing_fd(os.open(".", os.O_RDONLY, dir_fd=mount)) as top:
        yield top


def flush(image: Path) -> bool:
    """False if the host has failed a write to it. Its journal then takes no more until it is mounted anew."""
    if not loop_devices.is_attached(image):
        return True
    try:
        with open_root(image) as top:
            os.utime(top)  # ext4 learns that its journal has failed only as it next writes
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
    """All that was written is in the image, and writers wait until the block ends."""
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
    """For a server that was killed together with its wardens."""
    for mark in directory.glob("*/*.frozen"):
        if loop_devices.is_attached(image := mark.with_suffix(".img")):
            with open_root(image) as top, suppress(OSError):  # it is not frozen
                fcntl.ioctl(top, _FITHAW)
        mark.unlink()


async def copy_consistent(image: Path, target: Path, users: Callable[[], Iterable[RunningContainer]]) -> None:
    def copy() -> None:
        with _frozen(image):
            loop_devices.copy(image, target)

    copying = asyncio.ensure_future(asyncio.to_thread(copy))
    while not (await asyncio.wait([copying], timeout=_NUDGE_INTERVAL))[0]:
        # A splice from an idle pipe counts as a write under way, and would hold the freeze off for ever.
        # The cgroup's freezer makes it start again, and this time it waits like any other writer.
        with suppress(OSError):
            for container in [] if target.exists() else users():
                if not container.cgroup.is_frozen():
                    container.cgroup.freeze(True)
                    container.cgroup.freeze(False)
    copying.result()

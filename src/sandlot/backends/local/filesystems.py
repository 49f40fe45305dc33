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

from sandlot.backends.local import disk
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.compute import Compute
from sandlot.model.errors import SandboxFault

_FIFREEZE, _FITHAW = 0xC0045877, 0xC0045878
_LOOP_GET_STATUS64 = 0x4C05
_LOOP_INFO = struct.Struct("=QQ216x")  # struct loop_info64: the device and inode of the image
_PATIENCE = 10  # seconds
_NUDGE_EVERY = 0.5
_BROKEN = errno.EIO, errno.EROFS, errno.ENOSPC, errno.EBUSY  # the last from joining one that went read-only

_devices: dict[bytes, str] = {}  # as of the latest search, which reads a file for each device of the host

# A freeze outlives its process. This waits beside it, and thaws if its input ends without a line.
_THAW = f"import fcntl, sys; fcntl.ioctl(int(sys.argv[1]), {_FITHAW})"
_WARDEN = ["/bin/sh", "-c", 'read line || exec "$@"', "thaw", executable, "-ISc", _THAW]


@contextmanager
def closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def device_of(image: Path) -> Iterator[str | None]:
    """The loop device that has the image, which keeps it until the block ends. None if none has."""
    deadline, wanted = time.monotonic() + _PATIENCE, image.stat()
    while disk.is_attached(image):
        for name in _named_like(image):
            found = None
            with ExitStack() as stack:
                with suppress(OSError):  # it was detached meanwhile
                    device = stack.enter_context(closing(disk.open_device(name, os.O_RDONLY)))
                    found = _LOOP_INFO.unpack(fcntl.ioctl(device, _LOOP_GET_STATUS64, bytes(_LOOP_INFO.size)))
                if found == (wanted.st_dev, wanted.st_ino):
                    yield name
                    return
        if time.monotonic() > deadline:
            raise SandboxFault("the disk is held by something else on the host. Try again shortly.")
        time.sleep(0.002)
    yield None


def _named_like(image: Path) -> Iterator[str]:
    """The devices that may have it. To open another machine's would hold up its detaching."""
    wanted = os.fsencode("/".join(image.parts[-2:]))
    if (last := _devices.get(wanted)) and _backing(last) == wanted:
        yield f"/dev/{last}"
    backings = {name: _backing(name) for name in os.listdir("/sys/block") if name.startswith("loop")}
    _devices.clear()
    _devices.update((backing, name) for name, backing in backings.items())
    yield from (f"/dev/{name}" for name, backing in backings.items() if backing == wanted)


def _backing(device: str) -> bytes:
    """The last two parts of its file's path."""
    with suppress(OSError), open(f"/sys/block/{device}/loop/backing_file", "rb", buffering=0) as file:
        return b"/".join(file.read().removesuffix(b"\n").split(b"/")[-2:])
    return b""


def is_released(image: Path) -> bool:
    """Waits a little, as the kernel lets go some time after the last unmount."""
    deadline = time.monotonic() + _PATIENCE
    while disk.is_attached(image):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


@contextmanager
def mounted(image: Path) -> Iterator[int]:
    """A new mount. Mounts of one device share one file system, so an image in use is joined, not attached."""
    with ExitStack() as stack:
        device = stack.enter_context(device_of(image)) or stack.enter_context(disk.attached(image))
        yield stack.enter_context(closing(sys.fsmount("ext4", f"source={device},{disk.MOUNT_OPTIONS}")))


@contextmanager
def opened(image: Path) -> Iterator[int]:
    """Its top directory."""
    with mounted(image) as mount, closing(os.open(".", os.O_RDONLY, dir_fd=mount)) as top:
        yield top


def flush(image: Path) -> bool:
    """False if the host has failed a write to it. Its journal then takes no more until it is mounted anew."""
    if not disk.is_attached(image):
        return True
    try:
        with opened(image) as top:
            os.utime(top)  # ext4 learns that its journal has failed only as it next writes
            sys.syncfs(top)
    except OSError as error:
        if error.errno not in _BROKEN:
            raise
        return False
    return True


def _mark(image: Path) -> Path:
    return image.with_suffix(".frozen")


@contextmanager
def _frozen(image: Path) -> Iterator[None]:
    """All that was written is in the image, and writers wait until the block ends."""
    if not disk.is_attached(image):
        yield
        return
    with (
        opened(image) as top,
        subprocess.Popen(
            [*_WARDEN, str(top)], stdin=subprocess.PIPE, pass_fds=[top], start_new_session=True
        ) as warden,
    ):
        _mark(image).touch()
        fcntl.ioctl(top, _FIFREEZE)
        try:
            yield
        finally:
            fcntl.ioctl(top, _FITHAW)
            warden.communicate(b"\n")
            _mark(image).unlink()


def thaw_all(directory: Path) -> None:
    """For a server that was killed together with its wardens."""
    for mark in directory.glob("*/*.frozen"):
        if disk.is_attached(image := mark.with_suffix(".img")):
            with opened(image) as top, suppress(OSError):  # it is not frozen
                fcntl.ioctl(top, _FITHAW)
        mark.unlink()


async def copy_at_one_instant(image: Path, target: Path, users: Callable[[], Iterable[Compute]]) -> None:
    def copy() -> None:
        with _frozen(image):
            disk.copy(image, target)

    copying = asyncio.ensure_future(asyncio.to_thread(copy))
    while not (await asyncio.wait([copying], timeout=_NUDGE_EVERY))[0]:
        # A splice from an idle pipe counts as a write under way, and would hold the freeze off for ever.
        # The cgroup's freezer makes it start again, and this time it waits like any other writer.
        with suppress(OSError):
            for compute in [] if target.exists() else users():
                if not compute.cgroup.is_frozen():
                    compute.cgroup.freeze(True)
                    compute.cgroup.freeze(False)
    copying.result()

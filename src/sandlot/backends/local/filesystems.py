"""The file system in a disk image, reached from the host: to share it, or to hold it still for a copy.

Each mount here is attached nowhere and ends with its descriptor, so no crash can leak one.
"""

import asyncio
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
        for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
            name, found = f"/dev/{backing.parts[3]}", None
            with ExitStack() as stack:
                with suppress(OSError):  # it was detached meanwhile
                    # By name first: to open another machine's device would hold up its detaching.
                    if backing.read_bytes().endswith(bytes(Path("/", *image.parts[-2:])) + b"\n"):
                        device = stack.enter_context(closing(os.open(name, os.O_RDONLY)))
                        info = fcntl.ioctl(device, _LOOP_GET_STATUS64, bytes(_LOOP_INFO.size))
                        found = _LOOP_INFO.unpack(info)
                if found == (wanted.st_dev, wanted.st_ino):
                    yield name
                    return
        if time.monotonic() > deadline:
            raise SandboxFault("the disk is held by something else on the host. Try again shortly.")
        time.sleep(0.002)
    yield None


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

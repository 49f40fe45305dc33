"""A small filesystem for the data directory, so that the test can fill it without filling the host's."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks import loop_devices

_SIZE_MB = 3072


@contextmanager
def mounted(image: Path, directory: Path) -> Iterator[None]:
    """Mount a new disk in a private mount namespace. Call this before any thread starts."""
    loop_devices.format_disk(image, _SIZE_MB)
    sys.unshare(sys.CLONE_NEWNS)
    sys.mount("", "/", flags=sys.MS_REC | sys.MS_SLAVE)
    directory.mkdir()
    with loop_devices.attach_loop_device(image) as device:
        sys.mount(device, str(directory), "ext4", options="noinit_itable")
    (directory / "lost+found").rmdir()
    directory.chmod(0o700)
    try:
        yield
    finally:
        sys.umount2(str(directory), sys.MNT_DETACH)

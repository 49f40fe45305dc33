"""Adds, changes and removes mounts in a running sandbox.

The workload can move its directories at any time. So the kernel resolves each path once, confined to the
sandbox's root, and later steps use descriptors. Call each function through `run_in_new_thread`.
"""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks.filesystems import closing_fd
from sandlot.backends.local.disks.interface import MountIdentity, RunningContainer
from sandlot.model.errors import Conflict, Invalid, NotRunning

_MNT_DETACH = 2


def add_mount(container: RunningContainer, tree: int, path: str, *, anywhere: bool = False) -> None:
    """Mount `tree` at `path`, which must be on the sandbox's own disk unless `anywhere` is set."""
    with _open_root_and_namespace(container) as (root, namespace):
        try:
            target = sys.openat2(root, path, sys.RESOLVE_IN_ROOT | (0 if anywhere else sys.RESOLVE_NO_XDEV))
        except OSError as error:
            if error.errno in (errno.EXDEV, errno.ELOOP, errno.ENOENT, errno.ENOTDIR):
                raise _bad_mount_path_error(path) from None
            raise
        with closing_fd(target):
            if os.path.sameopenfile(target, root):
                raise _bad_mount_path_error(path)
            _enter_mount_namespace(namespace)
            sys.move_mount_onto(tree, target)


def remove_mount(container: RunningContainer, identity: MountIdentity, *, lazily: bool = False) -> None:
    """Unmount by device and inode, because the original path may now lead somewhere else."""
    with _open_root_and_namespace(container) as (root, namespace):
        for line in Path(f"/proc/{container.pid}/mountinfo").read_bytes().split(b"\n")[:-1]:
            path = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), line.split(b" ")[4])
            parent_path, name = os.path.split(os.fsdecode(path))
            with ExitStack() as stack:
                found = None
                with suppress(OSError):
                    how = sys.RESOLVE_IN_ROOT | sys.RESOLVE_NO_SYMLINKS
                    parent = stack.enter_context(closing_fd(sys.openat2(root, parent_path, how)))
                    found = os.stat(name, dir_fd=parent, follow_symlinks=False)
                if found and (found.st_dev, found.st_ino) == identity:
                    _enter_mount_namespace(namespace)
                    os.fchdir(parent)  # safe, because a mount point cannot be renamed
                    _unmount(name, lazily)
                    return


def remount(container: RunningContainer, path: str, options: list[str]) -> None:
    """Change the options of a tmpfs that the runtime mounted. A mount point cannot have been renamed."""
    how = sys.RESOLVE_IN_ROOT | sys.RESOLVE_NO_SYMLINKS
    with (
        _open_root_and_namespace(container) as (root, namespace),
        closing_fd(sys.openat2(root, path, how)) as mount,
    ):
        _enter_mount_namespace(namespace)
        os.fchdir(mount)
        try:
            sys.mount("", ".", flags=sys.MS_REMOUNT | sys.MS_NOSUID | sys.MS_NODEV, options=",".join(options))
        finally:
            os.chdir("/")


def _unmount(name: str, lazily: bool) -> None:
    try:
        sys.umount2(name, sys.UMOUNT_NOFOLLOW | (_MNT_DETACH if lazily else 0))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        message = "a process has a file or its working directory there. End it, or stop the sandbox."
        raise Conflict(message, code="mount_busy") from None
    finally:
        os.chdir("/")


def _bad_mount_path_error(path: str) -> Invalid:
    message = f"{path} is not a directory below / on the sandbox's own disk. Choose another path."
    return Invalid(message, field="path")


@contextmanager
def _open_root_and_namespace(container: RunningContainer) -> Iterator[tuple[int, int]]:
    """Its root and its mount namespace."""
    with (
        closing_fd(os.open(f"/proc/{container.pid}/root", os.O_PATH)) as root,
        closing_fd(os.open(f"/proc/{container.pid}/ns/mnt", os.O_RDONLY)) as namespace,
    ):
        # The PID may have been reused.
        if not container.pid or not container.cgroup.contains_pid(container.pid):
            raise NotRunning("the sandbox has stopped. Start it again.")
        yield root, namespace


def _enter_mount_namespace(namespace: int) -> None:
    """Enter the namespace but keep the host's root, so that no code is loaded from the sandbox."""
    sys.unshare(sys.CLONE_FS)
    with closing_fd(os.open("/", os.O_PATH)) as own_root:
        sys.setns(namespace, sys.CLONE_NEWNS)
        os.fchdir(own_root)
        os.chroot(".")

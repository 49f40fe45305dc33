"""The system calls that Python lacks, under the kernel's own names."""

import ctypes
import errno
import os
import struct

CLONE_FS = 0x00000200
CLONE_NEWNS = 0x00020000
CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000

MS_RDONLY = 0x1
MS_NOSUID = 0x2
MS_NODEV = 0x4
MS_REMOUNT = 0x20
MS_NOATIME = 0x400
MS_BIND = 0x1000
MS_REC = 0x4000
MS_SLAVE = 0x80000

MNT_DETACH = 0x2
UMOUNT_NOFOLLOW = 0x8

RESOLVE_NO_XDEV = 0x1
RESOLVE_NO_SYMLINKS = 0x4
RESOLVE_BENEATH = 0x8
RESOLVE_IN_ROOT = 0x10

_AT_FDCWD, _AT_EMPTY_PATH = -100, 0x1000
_OPEN_TREE, _OPEN_TREE_CLONE = 428, 0x1  # these newer calls have one number on every architecture
_MOVE_MOUNT, _MOVE_MOUNT_F_EMPTY_PATH = 429, 0x4
_MOVE_MOUNT_T_EMPTY_PATH = 0x40
_FSOPEN, _FSCONFIG, _FSMOUNT, _FS_CLOEXEC = 430, 431, 432, 0x1
_FSCONFIG_SET_FLAG, _FSCONFIG_SET_STRING, _FSCONFIG_CMD_CREATE = 0, 1, 6
_OPENAT2, _RESOLVE_NO_MAGICLINKS = 437, 0x2
_MOUNT_SETATTR, _MS_PRIVATE = 442, 0x40000
_AT_RECURSIVE, _RENAME_EXCHANGE, _PROC_SUPER_MAGIC = 0x8000, 0x2, 0x9FA0

_libc = ctypes.CDLL(None, use_errno=True)


def _check_result(result: int, what: str) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, f"{what}: {os.strerror(code)}")
    return result


def read_kernel_file(path: str, directory: int | None = None) -> bytes:
    """Read a /proc or /sys file in three system calls. Python's `open` makes several more."""
    fd = os.open(path, os.O_RDONLY, dir_fd=directory)
    try:
        return os.read(fd, 1 << 16)
    finally:
        os.close(fd)


def unshare(flags: int) -> None:
    """Affects only the calling thread."""
    _check_result(_libc.unshare(flags), "unshare")


def setns(fd: int, kind: int) -> None:
    """Affects only the calling thread."""
    _check_result(_libc.setns(fd, kind), "setns")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    arguments = os.fsencode(source), os.fsencode(target), kind.encode(), ctypes.c_ulong(flags)
    _check_result(_libc.mount(*arguments, os.fsencode(options)), f"mount {kind or source} on {target}")


def open_tree(path: str) -> int:
    """Return a detached bind mount of `path`."""
    flags = _OPEN_TREE_CLONE | os.O_CLOEXEC
    return _check_result(_libc.syscall(_OPEN_TREE, _AT_FDCWD, os.fsencode(path), flags), f"open_tree {path}")


def move_mount(tree: int, target: str) -> None:
    result = _libc.syscall(_MOVE_MOUNT, tree, b"", _AT_FDCWD, os.fsencode(target), _MOVE_MOUNT_F_EMPTY_PATH)
    _check_result(result, f"move_mount to {target}")


def move_mount_onto(tree: int, target: int) -> None:
    flags = _MOVE_MOUNT_F_EMPTY_PATH | _MOVE_MOUNT_T_EMPTY_PATH
    _check_result(_libc.syscall(_MOVE_MOUNT, tree, b"", target, b"", flags), "move_mount")


def umount2(target: str, flags: int) -> None:
    _check_result(_libc.umount2(os.fsencode(target), flags), "umount")


def fsmount(kind: str, options: str) -> int:
    """Return a new detached mount."""
    context = _check_result(_libc.syscall(_FSOPEN, kind.encode(), _FS_CLOEXEC), f"fsopen {kind}")
    try:
        for key, _, value in (option.partition("=") for option in options.split(",")):
            how = _FSCONFIG_SET_STRING if value else _FSCONFIG_SET_FLAG
            _check_result(
                _libc.syscall(_FSCONFIG, context, how, key.encode(), value.encode() or None, 0), key
            )
        _check_result(_libc.syscall(_FSCONFIG, context, _FSCONFIG_CMD_CREATE, None, None, 0), f"mount {kind}")
        return _check_result(_libc.syscall(_FSMOUNT, context, _FS_CLOEXEC, 0), "fsmount")
    finally:
        os.close(context)


def restrict_mount(tree: int, *, read_only: bool, recursive: bool = False) -> None:
    """Set nosuid, nodev and private propagation with mount_setattr. Its flags equal the MS_ flags."""
    flags = MS_NOSUID | MS_NODEV | (MS_RDONLY if read_only else 0)
    attributes = struct.pack("=4Q", flags, 0, _MS_PRIVATE, 0)
    size = ctypes.c_size_t(len(attributes))
    where = _AT_EMPTY_PATH | (_AT_RECURSIVE if recursive else 0)
    _check_result(_libc.syscall(_MOUNT_SETATTR, tree, b"", where, attributes, size), "mount_setattr")


def openat2(start: int, path: str, resolve: int) -> int:
    """Open a directory with O_PATH. Magic links in /proc are never followed."""
    how = struct.pack("=3Q", os.O_PATH | os.O_DIRECTORY | os.O_CLOEXEC, 0, resolve | _RESOLVE_NO_MAGICLINKS)
    size = ctypes.c_size_t(len(how))
    for _ in range(100):  # a rename anywhere on the host makes a confined ".." fail with EAGAIN
        result = _libc.syscall(_OPENAT2, start, os.fsencode(path), how, size)
        if result >= 0 or ctypes.get_errno() != errno.EAGAIN:
            break
    return _check_result(result, f"open {path}")


def rename_exchange(one: str, other: str) -> None:
    """Swap two paths atomically, with renameat2."""
    result = _libc.renameat2(_AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other), _RENAME_EXCHANGE)
    _check_result(result, f"exchange {one} and {other}")


def syncfs(fd: int) -> None:
    _check_result(_libc.syncfs(fd), "syncfs")


def is_procfs(fd: int) -> bool:
    answer = ctypes.create_string_buffer(256)  # struct statfs, which begins with the type
    _check_result(_libc.fstatfs(fd, answer), "fstatfs")
    return bool(struct.unpack_from("l", answer)[0] == _PROC_SUPER_MAGIC)

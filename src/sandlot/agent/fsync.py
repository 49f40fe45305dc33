"""Flushes writes to disk before they are acknowledged."""

from __future__ import annotations

import errno
import os

from sandlot.agent import loop, oom
from sandlot.agent.children import Child

_sync_child: Child | None = None


async def sync(fd: int) -> None:
    """Run fsync in a child, because even a small file can wait for all of the sandbox's writes.

    Only one child runs at a time, as it counts toward the process limit. If the fork fails, the agent syncs.
    """
    global _sync_child
    while _sync_child and _sync_child.code is None:
        await loop.wait(_sync_child.exited)
    _sync_child = child = _fork(fd)
    while child and child.code is None:
        await loop.wait(child.exited)
    if not child or child.code is None or child.code < 0:
        sync_now(fd)
    elif child.code:
        raise OSError(child.code, os.strerror(child.code))


def sync_now(fd: int) -> None:
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # for example, a file in /proc
            raise


def syncfs(fd: int) -> None:
    """Flush one file system. `sync` would wait for all of the host's."""
    import ctypes

    if ctypes.CDLL(None, use_errno=True).syncfs(fd):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def syncfs_path(path: str) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        syncfs(fd)
    finally:
        os.close(fd)


def _fork(fd: int) -> Child | None:
    try:
        with oom.HighOomScore():
            if not (pid := os.fork()):
                _sync_and_exit(fd)
    except OSError:
        return None
    return Child(pid)


def _sync_and_exit(fd: int) -> None:
    code = errno.EIO
    try:
        os.closerange(3, fd)
        os.closerange(fd + 1, 1 << 20)
        sync_now(fd)
        code = 0
    except OSError as error:
        code = error.errno or code
    finally:
        os._exit(code)

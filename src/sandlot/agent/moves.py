"""Moving a file or a directory. Between file systems, as with a volume, it is copied and then removed."""

from __future__ import annotations

import errno
import os
import stat

from sandlot.agent import archives, files, fsync, users
from sandlot.agent.channel import CallError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message


async def _move(call: Call) -> Message:
    user, path = files.user_and_path(call)
    destination = files.resolve(call.request, user, "destination")
    with user:
        os.lstat(path)
        if not call.request["overwrite"] and os.path.lexists(destination):
            raise OSError(errno.EEXIST, os.strerror(errno.EEXIST), destination)
        files.make_parents(destination, user)
        try:
            os.rename(path, destination)
            return files.stat_entry(destination)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
    actor = users.agent_user() if isinstance(user, users.RootOnBehalfOf) else user
    await archives.run_with_output(call, actor, lambda _: _move_across(path, destination))
    with user:
        return files.stat_entry(destination)


def _move_across(source: str, destination: str) -> Message:
    """Move across file systems. Remove the source only after the copy is complete and durable."""
    if os.path.lexists(destination) and os.path.samestat(os.lstat(source), os.lstat(destination)):
        return {}  # two mounts show the same file, so removing the source would remove the copy
    if not os.access(os.path.dirname(source), os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), source)
    if os.path.basename(source) in ("", ".."):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), source)
    scratch = files.temp_path_beside(destination)
    parent = os.open(os.path.dirname(destination), os.O_RDONLY)
    try:
        _copy(source, scratch, {}, os.path.basename(scratch))
        fsync.syncfs(parent)
        os.rename(scratch, destination)
    except BaseException:
        if os.path.lexists(scratch):
            _remove(scratch)
        raise
    fsync.sync_now(parent)
    _remove(source)
    return {}


def _copy(source: str, target: str, copies: dict[tuple[int, int], str], scratch: str) -> None:
    """Copy with modes, times, attributes and, if allowed, owners. `copies` preserves hard links."""
    import shutil

    info = os.lstat(source)
    if stat.S_ISDIR(info.st_mode):
        if os.path.ismount(source) or os.path.basename(source) == scratch:
            raise CallError(
                "EINVAL", f"{source} is a mount point or holds the destination, and cannot be moved"
            )
        os.mkdir(target, 0o700)
        for name in os.listdir(source):
            _copy(f"{source}/{name}", f"{target}/{name}", copies, scratch)
    elif info.st_nlink > 1 and (first := copies.setdefault((info.st_dev, info.st_ino), target)) != target:
        return os.link(first, target, follow_symlinks=False)
    elif stat.S_ISLNK(info.st_mode):
        os.symlink(os.readlink(source), target)
    elif stat.S_ISREG(info.st_mode):
        os.close(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        shutil.copyfile(source, target)
    else:
        os.mknod(target, info.st_mode, info.st_rdev)
    try:
        os.lchown(target, info.st_uid, info.st_gid)
        owned = True
    except PermissionError:
        owned = False
    shutil.copystat(source, target, follow_symlinks=False)
    if not owned and stat.S_ISREG(info.st_mode):
        os.chmod(target, info.st_mode & 0o777)  # set-id bits were meant for the old owner
    return None


def _remove(path: str) -> None:
    if not stat.S_ISDIR((info := os.lstat(path)).st_mode):
        return os.unlink(path)
    if info.st_uid == os.geteuid():  # a rename would have worked on a read-only directory
        os.chmod(path, 0o700)
    for name in os.listdir(path):
        _remove(f"{path}/{name}")
    return os.rmdir(path)


HANDLERS: dict[str, Handler] = {"move": _move}

"""Handlers for file calls. Each path is opened as the requested user, in the sandbox's mount namespace."""

from __future__ import annotations

import errno
import os
import stat

from sandlot.agent import fsync, loop, procfs, protocol, users
from sandlot.agent.channel import CallError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from sandlot.agent.channel import Call, Handler, Message

TEMP_PREFIX = ".sandlot-"  # of a temporary file that is renamed when complete
REPLACE_SUFFIX = "~"  # of a temporary file that will replace an existing file
UNCLAIMED_MODE = (
    0o1777  # the mode of a Pod's persistent directory that its image lacks, until a user claims it
)

_BATCH = 100
_VOLUME_MODE = 0o777  # of a new volume's top directory
_KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_MAX_ATTRIBUTES = 4096  # bytes of extended attributes per entry


def resolve(request: Message, user: users.User, key: str = "path") -> str:
    """Return a request's absolute path. `..` is left for the kernel, which resolves symlinks."""
    path: str = request[key]
    if path == "~" or path.startswith("~/"):
        path = user.home + path[1:]
    parts = os.path.join(request["cwd"], path).split("/")
    return "/" + "/".join(part for part in parts if part not in ("", "."))


def user_and_path(call: Call) -> tuple[users.User, str]:
    user = users.find(call.request["user"])
    deputy = call.request.get("deputy") and users.PRIVILEGED
    return users.RootOnBehalfOf(user) if deputy else user, resolve(call.request, user)


def _make_directories(path: str, user: users.User | None) -> None:
    missing = []
    ancestor = path
    while not os.path.lexists(ancestor):
        missing.append(ancestor)
        ancestor = os.path.dirname(ancestor)
    for directory in reversed(missing):
        try:
            os.mkdir(directory)
        except FileExistsError:  # it ends in "..", or the workload created it first
            continue
        if user:
            user.take_ownership(directory)
    os.makedirs(path, exist_ok=True)  # to raise the right error if something else is there


def make_parents(path: str, user: users.User | None = None) -> None:
    try:
        _make_directories(os.path.dirname(path), user)
    except FileExistsError as error:
        raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), error.filename) from None


def temp_path_beside(path: str) -> str:
    return f"{os.path.dirname(path)}/{TEMP_PREFIX}{os.urandom(6).hex()}"


def _open_regular(path: str, flags: int) -> int:
    # Without O_NONBLOCK, opening a FIFO would hang the agent.
    fd = os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY)
    mode = os.fstat(fd).st_mode
    if not stat.S_ISREG(mode):
        os.close(fd)
        if stat.S_ISDIR(mode):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        raise CallError("not_a_file", f"{path} is not a regular file")
    return fd


def _entries(found: list[tuple[str, os.stat_result]]) -> list[Message]:
    owners, groups = users.names_by_id("/etc/passwd"), users.names_by_id("/etc/group")
    return [
        {
            **_basic_info(path, info),
            "owner": owners.get(info.st_uid, str(info.st_uid)),
            "group": groups.get(info.st_gid, str(info.st_gid)),
            "modified_at": info.st_mtime,
            "target": None,
            **(_symlink_info(path) if stat.S_ISLNK(info.st_mode) else {"attributes": _read_xattrs(path)}),
        }
        for path, info in found
    ]


def _basic_info(path: str, info: os.stat_result) -> Message:
    kind = _KINDS.get(stat.S_IFMT(info.st_mode), "other")
    return {"path": path, "type": kind, "size": info.st_size, "mode": stat.S_IMODE(info.st_mode)}


def _symlink_info(path: str) -> Message:
    found: Message = {}
    try:
        found["target"] = os.readlink(path)
        info = os.stat(path)
        found["referent"] = _basic_info(os.path.realpath(path)[:4096], info)
    except (OSError, RecursionError):
        pass
    return found


def _read_xattrs(path: str) -> dict[str, str]:
    found, remaining = {}, _MAX_ATTRIBUTES
    try:
        for name in os.listxattr(path):
            if name.startswith("user.") and len(name) + len(value := os.getxattr(path, name)) <= remaining:
                found[name] = value.decode(errors="replace")
                remaining -= len(name) + len(value)
    except OSError:
        pass
    return found


def stat_entry(path: str) -> Message:
    return _entries([(path, os.lstat(path))])[0]


async def _stat(call: Call) -> Message:
    user, path = user_and_path(call)
    with user:
        return stat_entry(path)


async def _read(call: Call) -> None:
    user, path = user_and_path(call)
    try:
        with user:
            fd = _open_regular(path, os.O_RDONLY)
    except BlockingIOError:  # the file is leased, perhaps by the agent
        procfs.release_leases()
        with user:
            fd = _open_regular(path, os.O_RDONLY)
    try:
        start, end = call.request.get("span") or (0, 1 << 63)
        if start:
            os.lseek(fd, start, os.SEEK_SET)
        while data := os.read(fd, min(protocol.CHUNK, end - start)):
            start += len(data)
            await call.send(data)
    finally:
        os.close(fd)


async def _write(call: Call) -> Message:
    """Write and fsync a file. A failure leaves no new file, and an existing file unchanged."""
    user, path = user_and_path(call)
    with user:
        make_parents(path, user)
        final = os.path.realpath(path)
        fd, written, old = _open_for_writing(final)
    try:
        if old:
            os.fchown(fd, old.st_uid, old.st_gid)
        user.take_ownership(fd)
        for name, value in call.request.get("attributes", {}).items():
            os.setxattr(fd, name, value.encode())
        while data := await call.receive():
            await loop.write(fd, data)
        mode = call.request["mode"]
        if old:
            # Set-id bits were meant for the old owner.
            os.fchmod(fd, old.st_mode & (0o7777 if os.fstat(fd).st_uid == old.st_uid else 0o777))
        with user:
            if mode is not None:
                os.fchmod(fd, mode)
        await fsync.sync(fd)
        if old and written:
            with user:
                os.rename(written, final)
            await fsync.sync(fd)  # if this fails, either version may survive
        return _entries([(path, os.fstat(fd))])[0]
    except BaseException:
        if written:
            with user:
                _remove_one(os.unlink, written)
        raise
    finally:
        os.close(fd)


def _open_for_writing(path: str) -> tuple[int, str | None, os.stat_result | None]:
    """Return a descriptor, the path of any newly created file, and the stat of any file to replace."""
    new = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    try:
        return os.open(path, new, 0o666), path, None
    except FileExistsError:
        fd = _open_regular(path, os.O_WRONLY)
    old = os.fstat(fd)
    try:
        directory = os.path.dirname(path)
        sticky = os.stat(directory).st_mode & stat.S_ISVTX and os.geteuid() not in (0, old.st_uid)
        if sticky or not os.access(directory, os.W_OK):
            # The user may write this file but not replace it.
            os.ftruncate(fd, 0)
            return os.dup(fd), None, None
        scratch = temp_path_beside(path) + REPLACE_SUFFIX
        return os.open(scratch, new, 0o600), scratch, old
    finally:
        os.close(fd)


def walk(top: str, depth: int) -> Iterator[tuple[str, os.stat_result]]:
    """Walk `top` depth first, in name order. Do not enter symlinks or unreadable directories."""
    pending = [(os.path.join(top, name), 1) for name in sorted(os.listdir(top), reverse=True)]
    while pending:
        path, level = pending.pop()
        try:
            info = os.lstat(path)
            yield path, info
            if level < depth and stat.S_ISDIR(info.st_mode):
                pending += [(f"{path}/{name}", level + 1) for name in sorted(os.listdir(path), reverse=True)]
        except (FileNotFoundError, PermissionError):
            pass


async def _list(call: Call) -> None:
    user, path = user_and_path(call)
    found = walk(path, call.request["depth"])
    while True:
        with user:
            entries = _entries([item for _, item in zip(range(_BATCH), found, strict=False)])
        if not entries:
            return
        await call.send_note({"entries": entries})


async def _make_directory(call: Call) -> Message:
    user, path = user_and_path(call)
    with user:
        if call.request["parents"]:
            _make_directories(path, user)
        else:
            os.mkdir(path)
            user.take_ownership(path)
        return stat_entry(path)


async def _remove(call: Call) -> None:
    user, path = user_and_path(call)
    with user:
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            os.unlink(path)
            return
        if os.path.realpath(path) == "/":
            raise CallError("EINVAL", "the root directory cannot be removed")
    directories = [path]
    for directory in directories if call.request["recursive"] else ():
        with user:
            entries = [(each.path, each.is_dir(follow_symlinks=False)) for each in os.scandir(directory)]
        directories += [name for name, is_directory in entries if is_directory]
        await _remove_all(user, os.unlink, [name for name, is_directory in entries if not is_directory])
    await _remove_all(user, os.rmdir, directories[::-1])


async def _remove_all(user: users.User, remove: Callable[[str], None], paths: list[str]) -> None:
    for start in range(0, len(paths), _BATCH):
        with user:
            for path in paths[start : start + _BATCH]:
                _remove_one(remove, path)
        await loop.yield_now()


def _remove_one(remove: Callable[[str], None], path: str) -> None:
    try:
        remove(path)
    except FileNotFoundError:
        pass


async def _claim_volume(call: Call) -> None:
    """Give a volume's top directory to the user, unless its mode was changed or it is another user's."""
    user, path = user_and_path(call)
    info = os.stat(path)
    if info.st_uid == user.uid or stat.S_IMODE(info.st_mode) != _VOLUME_MODE:
        return
    if info.st_uid:
        with os.scandir(path) as entries:
            taken = next(entries, None) is not None
    else:  # still owned by root, but git would reject root's repository in another user's directory
        taken = os.path.lexists(f"{path}/.git") and os.lstat(f"{path}/.git").st_uid == 0
    if not taken:
        os.chown(path, user.uid, user.gid)


async def _ensure_directory(call: Call) -> None:
    """Create the directory if it is missing. The user owns it, whoever owns its parent."""
    user, path = user_and_path(call)
    if not os.path.isdir(path):
        os.makedirs(path)
        os.chown(path, user.uid, user.gid)


HANDLERS: dict[str, Handler] = {
    "stat": _stat,
    "read": _read,
    "write": _write,
    "list": _list,
    "mkdir": _make_directory,
    "remove": _remove,
    "provide": _ensure_directory,
    "claim_volume": _claim_volume,
}

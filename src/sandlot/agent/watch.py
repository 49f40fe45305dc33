"""Watching a directory, with inotify."""

from __future__ import annotations

import errno
import os
import stat
from _struct import Struct

from sandlot.agent import files, loop, users
from sandlot.agent.channel import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

_MODIFY, _ATTRIB, _MOVED_FROM, _MOVED_TO, _CREATE, _DELETE = 0x2, 0x4, 0x40, 0x80, 0x100, 0x200
_OVERFLOW, _IGNORED, _ONLYDIR, _ISDIR = 0x4000, 0x8000, 0x1000000, 0x40000000
_KINDS = {
    _CREATE: "create",
    _MOVED_TO: "create",
    _MODIFY: "write",
    _ATTRIB: "chmod",
    _MOVED_FROM: "rename",
    _DELETE: "remove",
}
_EVENT = Struct("iIII")


class _Watch:
    def __init__(self, user: users.User, top: str, recursive: bool) -> None:
        import ctypes

        self._libc = ctypes.CDLL(None, use_errno=True)
        self._errno = ctypes.get_errno
        self._user = user
        self._top = top
        self._recursive = recursive
        self.directories: dict[int, str] = {}
        self.fd = self._checked(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), top)

    def add(self, top: str) -> list[str]:
        """Watch a directory, and all below it if asked to. Returns the paths that were found there."""
        found = []
        with self._user:
            self._add(top)
            for path, info in files.walk(top, 4096) if self._recursive else ():
                found.append(path)
                if stat.S_ISDIR(info.st_mode):
                    try:
                        self._add(path)
                    except (FileNotFoundError, NotADirectoryError, PermissionError):
                        pass
        return found

    def events(self, data: bytes) -> list[Message]:
        events = []
        position = 0
        while position < len(data):
            watch, mask, _, length = _EVENT.unpack_from(data, position)
            position += _EVENT.size + length
            name = os.fsdecode(data[position - length : position].rstrip(b"\0"))
            if mask & _OVERFLOW:
                events.append({"type": "overflow", "path": self._top})
            elif mask & _IGNORED:
                if self.directories.pop(watch, None) == self._top:
                    events.append({"type": "remove", "path": self._top})
            elif name and watch in self.directories:
                path = os.path.join(self.directories[watch], name)
                events += [{"type": kind, "path": path} for bit, kind in _KINDS.items() if mask & bit]
                if mask & _ISDIR and self._recursive:
                    events += self._follow(mask, path)
        return events

    def _follow(self, mask: int, directory: str) -> list[Message]:
        if mask & _MOVED_FROM:
            for watch, path in list(self.directories.items()):
                if f"{path}/".startswith(f"{directory}/"):
                    self._libc.inotify_rm_watch(self.fd, watch)
                    del self.directories[watch]
        elif mask & (_CREATE | _MOVED_TO):
            try:  # What was made in it before the watch took hold would go unreported.
                return [{"type": "create", "path": path} for path in self.add(directory)]
            except (FileNotFoundError, NotADirectoryError, PermissionError):
                pass
        return []

    def _add(self, path: str) -> None:
        watch = self._libc.inotify_add_watch(self.fd, os.fsencode(path), sum(_KINDS) | _ONLYDIR)
        self.directories[self._checked(watch, path)] = path

    def _checked(self, result: int, path: str) -> int:
        if result >= 0:
            return result
        code = self._errno()
        if code in (errno.ENOSPC, errno.EMFILE):
            raise Refusal("too_many_watches", "the host's limit on inotify watches is reached")
        raise OSError(code, os.strerror(code), path)


async def _watch(call: Call) -> None:
    user, path = files.subject(call)
    watch = _Watch(user, path, call.request["recursive"])
    try:
        watch.add(path)
        await call.note({"events": []})  # the watch holds from here on
        while watch.directories:
            events = watch.events(await loop.read(watch.fd, 1 << 16))
            for start in range(0, len(events), 100):
                await call.note({"events": events[start : start + 100]})
            await loop.breathe()
    finally:
        os.close(watch.fd)


HANDLERS: dict[str, Handler] = {"watch": _watch}

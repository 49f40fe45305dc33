"""Watching a directory, with inotify."""

from __future__ import annotations

import errno
import os
import stat
from _struct import Struct
from time import monotonic

from sandlot.agent import files, loop
from sandlot.agent.channel import CallError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

    Event = tuple[str, str]  # its kind and path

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

_MAX_WATCHERS = 32
_MAX_PENDING = 10_000  # events of one watcher
_MAX_PENDING_BYTES = 1 << 20
_WATCHER_IDLE_TIMEOUT = 3600  # seconds without a poll before a watcher is removed


class _Watch:
    def __init__(self, call: Call) -> None:
        import ctypes

        user, top = files.user_and_path(call)
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._errno = ctypes.get_errno
        self._user = user
        self._top = top
        self._recursive = call.request["recursive"]
        self._with_entries = call.request.get("entries")
        self._replace_cookie = None  # of the rename that completes an upload
        self.directories: dict[int, str] = {}
        self.fd = self._check_result(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), top)
        try:
            self.add(top)
        except BaseException:
            os.close(self.fd)
            raise

    def add(self, top: str) -> list[str]:
        """Watch a directory, and its subdirectories if recursive. Return the paths found there."""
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

    async def send(self, call: Call, events: list[Event]) -> None:
        for start in range(0, len(events), 50):
            await call.send_note({"events": [self._describe(*each) for each in events[start : start + 50]]})

    def _describe(self, kind: str, path: str) -> Message:
        event: Message = {"type": kind, "path": path, "name": path[len(self._top) :].lstrip("/") or "."}
        if self._with_entries and kind not in ("remove", "rename"):
            try:
                with self._user:
                    event["entry"] = files.stat_entry(path)
            except OSError:
                pass
        return event

    def parse_events(self, data: bytes) -> list[Event]:
        events = []
        position = 0
        while position < len(data):
            watch, mask, cookie, length = _EVENT.unpack_from(data, position)
            position += _EVENT.size + length
            name = os.fsdecode(data[position - length : position].rstrip(b"\0"))
            if mask & _OVERFLOW:
                events.append(("overflow", self._top))
            elif mask & _IGNORED:
                if self.directories.pop(watch, None) == self._top:
                    events.append(("remove", self._top))
            elif name.startswith(files.TEMP_PREFIX):  # an upload over a file shows as one write to that file
                if mask & _MOVED_FROM and name.endswith(files.REPLACE_SUFFIX):
                    self._replace_cookie = cookie
            elif name and watch in self.directories:
                path = os.path.join(self.directories[watch], name)
                if mask & _MOVED_TO and cookie == self._replace_cookie:
                    mask = _MODIFY
                events += [(kind, path) for bit, kind in _KINDS.items() if mask & bit]
                if mask & _ISDIR and self._recursive:
                    events += self._update_subdirectory_watches(mask, path)
        return events

    def _update_subdirectory_watches(self, mask: int, directory: str) -> list[Event]:
        if mask & _MOVED_FROM:
            for watch, path in list(self.directories.items()):
                if f"{path}/".startswith(f"{directory}/"):
                    self._libc.inotify_rm_watch(self.fd, watch)
                    del self.directories[watch]
        elif mask & (_CREATE | _MOVED_TO):
            try:  # report entries created before the watch was added
                return [("create", path) for path in self.add(directory)]
            except (FileNotFoundError, NotADirectoryError, PermissionError):
                pass
        return []

    def _add(self, path: str) -> None:
        watch = self._libc.inotify_add_watch(self.fd, os.fsencode(path), sum(_KINDS) | _ONLYDIR)
        self.directories[self._check_result(watch, path)] = path

    def _check_result(self, result: int, path: str) -> int:
        if result >= 0:
            return result
        code = self._errno()
        if code in (errno.ENOSPC, errno.EMFILE):
            raise CallError("too_many_watches", "the host's limit on inotify watches is reached")
        raise OSError(code, os.strerror(code), path)


async def _watch(call: Call) -> None:
    watch = _Watch(call)
    try:
        await call.send_note({"events": []})  # the watch is now active
        while watch.directories:
            await watch.send(call, watch.parse_events(await loop.read(watch.fd, 1 << 16)))
            await loop.yield_now()
    finally:
        os.close(watch.fd)


class _Watcher:
    """A watch that buffers its events until they are polled."""

    def __init__(self, call: Call) -> None:
        self._watch = _Watch(call)
        self._pending: list[Event] = []
        self._size = 0
        self._expires_at = monotonic() + _WATCHER_IDLE_TIMEOUT
        self._changed = loop.Condition()

    async def run(self, name: str) -> None:
        try:
            while monotonic() < self._expires_at:
                await loop.wait(self._changed, read=(self._watch.fd,), until=self._expires_at)
                self._collect()
        finally:
            _watchers.pop(name, None)
            os.close(self._watch.fd)

    async def poll(self, call: Call) -> None:
        self._expires_at = monotonic() + _WATCHER_IDLE_TIMEOUT
        self._collect()  # include all events up to now
        events = self._pending[: call.request["limit"]]
        del self._pending[: len(events)]
        self._size -= sum(len(path) for _, path in events)
        await self._watch.send(call, events)

    def end(self) -> None:
        self._expires_at = 0
        self._changed.notify()

    def _collect(self) -> None:
        try:
            events = self._watch.parse_events(os.read(self._watch.fd, 1 << 16))
        except BlockingIOError:
            return
        except CallError:  # a new directory could not be watched
            events = [("overflow", "")]
        for event in events:
            if len(self._pending) >= _MAX_PENDING or self._size > _MAX_PENDING_BYTES:
                self._pending, self._size = [("overflow", "")], 0
            if self._pending[-1:] != [event]:
                self._pending.append(event)
                self._size += len(event[1])


_watchers: dict[str, _Watcher] = {}


async def _add_watcher(call: Call) -> None:
    if len(_watchers) >= _MAX_WATCHERS:
        raise CallError("too_many_watches", f"a sandbox has at most {_MAX_WATCHERS} watchers; stop one")
    name = call.request["id"]
    _watchers[name] = _Watcher(call)
    loop.Task(_watchers[name].run(name))


async def _poll_watcher(call: Call) -> None:
    await _find(call).poll(call)


async def _remove_watcher(call: Call) -> None:
    _find(call).end()
    del _watchers[call.request["id"]]


def _find(call: Call) -> _Watcher:
    if call.request["id"] not in _watchers:
        raise CallError("watcher_not_found", "there is no such watcher; one ends after an hour with no poll")
    return _watchers[call.request["id"]]


HANDLERS: dict[str, Handler] = {
    "watch": _watch,
    "add_watcher": _add_watcher,
    "poll_watcher": _poll_watcher,
    "remove_watcher": _remove_watcher,
}

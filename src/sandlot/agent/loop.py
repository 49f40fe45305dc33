"""A small single-threaded event loop.

`wait` is the only way to block. It may return early, so callers check their condition in a loop.
"""

from __future__ import annotations

import os
import select
import sys
from time import monotonic

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Coroutine, Generator, Iterable
    from typing import Any, NoReturn


class Cancelled(BaseException):
    pass


class Task:
    def __init__(self, coroutine: Coroutine[Any, Any, None]) -> None:
        self._coroutine = coroutine
        self._cancelled = False
        self._done = False
        _ready[self] = None

    def cancel(self) -> None:
        self._cancelled = True
        _ready[self] = None

    def step(self) -> None:
        if self._done:
            return
        try:
            if self._cancelled:
                self._cancelled = False
                self._coroutine.throw(Cancelled())
            else:
                self._coroutine.send(None)
        except (StopIteration, Cancelled):
            self._done = True
        except Exception:
            self._done = True
            sys.excepthook(*sys.exc_info())


class Condition:
    def __init__(self) -> None:
        self.waiters: dict[Task, None] = {}

    def notify(self) -> None:
        _ready.update(self.waiters)


class _Suspend:
    def __await__(self) -> Generator[None, None, None]:
        yield


_ready: dict[Task, None] = {}  # an ordered set
_polling: dict[Task, list[tuple[int, int]]] = {}
_deadlines: dict[Task, float] = {}
_current: Task


async def wait(
    *conditions: Condition, read: Iterable[int] = (), write: Iterable[int] = (), until: float | None = None
) -> None:
    """Sleep until a condition is notified, a descriptor is ready, or the monotonic clock reaches `until`."""
    task = _current
    for condition in conditions:
        condition.waiters[task] = None
    if read or write:
        _polling[task] = [(fd, select.POLLIN) for fd in read] + [(fd, select.POLLOUT) for fd in write]
    if until is not None:
        _deadlines[task] = until
    try:
        await _Suspend()
    finally:
        for condition in conditions:
            del condition.waiters[task]
        _polling.pop(task, None)
        _deadlines.pop(task, None)


async def yield_now() -> None:
    """Let the other tasks run, in the middle of long work."""
    await wait(until=0)


async def read(fd: int, size: int) -> bytes:
    while True:
        try:
            return os.read(fd, size)
        except BlockingIOError:
            await wait(read=(fd,))


async def write(fd: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(fd, view) :]
        except BlockingIOError:
            await wait(write=(fd,))


def run() -> NoReturn:
    global _current
    while True:
        while _ready:
            _current = next(iter(_ready))
            del _ready[_current]
            _current.step()
        _poll()


def _poll() -> None:
    masks: dict[int, int] = {}
    for interests in _polling.values():
        for fd, mask in interests:
            masks[fd] = masks.get(fd, 0) | mask
    poller = select.poll()
    for fd, mask in masks.items():
        poller.register(fd, mask)
    timeout = min(max(min(_deadlines.values()) - monotonic(), 0), 3600) * 1000 if _deadlines else None
    events = dict(poller.poll(timeout))

    error_events = select.POLLERR | select.POLLHUP | select.POLLNVAL
    for task, interests in _polling.items():
        if any(events.get(fd, 0) & (mask | error_events) for fd, mask in interests):
            _ready[task] = None
    now = monotonic()
    for task, deadline in _deadlines.items():
        if deadline <= now:
            _ready[task] = None

"""The only module that waits for child processes, so that no other code can consume an exit code."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os

from sandlot.agent import loop

_children: dict[int, Child] = {}
spawned = loop.Condition()


class Child:
    """A child process. Create it before any await after the spawn, or the reaper may miss its exit."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.code: int | None = None  # negative for a death by signal
        self.exited = loop.Condition()
        _children[pid] = self
        spawned.notify()


def start_reaper() -> None:
    wakeups, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    _signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    _signal.signal(_signal.SIGCHLD, lambda *_: None)
    # PID 1 receives only signals that it handles. With Python's handler removed, the workload cannot kill it.
    _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
    loop.Task(_reap_forever(wakeups))


def reap() -> bool:
    """Reap the children that have exited. Return whether any child remains."""
    while True:
        try:
            pid, status = os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            return False
        if not pid:
            return True
        child = _children.pop(pid, None)
        if child:
            child.code = os.waitstatus_to_exitcode(status)
            child.exited.notify()


async def _reap_forever(wakeups: int) -> None:
    while True:
        await loop.wait(read=(wakeups,))
        await loop.read(wakeups, 4096)
        reap()

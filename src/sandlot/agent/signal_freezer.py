"""Freezes all other processes with signals, because a container cannot use its own cgroup's freezer.

Parents are stopped first and continued last, so that no shell sees its job stop and backgrounds it.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
from time import monotonic

from sandlot.agent import clock, loop, process_tree, usage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

_TIMEOUT = 10  # seconds, after which the rest are stopped in any order


class SignalFreezer:
    def __init__(self) -> None:
        self._holders: set[object] = set()
        self._frozen = False
        self._stopped: dict[int, None] = {}  # in the order they were stopped
        self._already_stopped: set[int] = set()  # stopped by the workload itself
        self._changed = loop.Condition()
        self._task: loop.Task | None = None

    async def freeze(self, holder: object) -> None:
        """Stop all processes and wait for that. They stay stopped until every holder calls `thaw`."""
        if not self._holders:
            self._task = loop.Task(self._stop_all())
            clock.stop(self)
        self._holders.add(holder)
        while holder in self._holders and not self._frozen:
            await loop.wait(self._changed)

    def thaw(self, holder: object) -> None:
        self._holders.discard(holder)
        if self._task and not self._holders:
            self._task.cancel()
            clock.start(self)
            unordered = usage.process_stats().keys() - self._already_stopped - self._stopped.keys()
            for pid in *(unordered if self._frozen else ()), *reversed(self._stopped):
                process_tree.send_signal(pid, _signal.SIGCONT)
            self._task, self._frozen, self._stopped = None, False, {}
        self._changed.notify()

    def defer_while_frozen(self, handler: Handler) -> Handler:
        """Wrap a handler so that calls wait during a freeze, as they would with a frozen agent."""

        async def deferred(call: Call) -> Message | None:
            while self._holders:
                await loop.wait(self._changed)
            return await handler(call)

        return deferred

    async def _stop_all(self) -> None:
        found, deadline = usage.process_stats(), monotonic() + _TIMEOUT
        self._already_stopped = {pid for pid, fields in found.items() if fields[0] == b"T"}
        while monotonic() < deadline:
            # A process blocked in the kernel, such as a vfork parent, stops before it runs again.
            running = {
                pid: int(fields[1])
                for pid, fields in found.items()
                if pid not in self._already_stopped and not (pid in self._stopped and fields[0] in b"TtDZX")
            }
            if not running:
                break
            for pid, parent in running.items():
                if parent not in running:
                    process_tree.send_signal(pid, _signal.SIGSTOP)
                    self._stopped[pid] = None
            await loop.wait(until=monotonic() + 0.001)
            found = usage.process_stats()
        process_tree.send_signal(-1, _signal.SIGSTOP)
        self._frozen = True
        self._changed.notify()

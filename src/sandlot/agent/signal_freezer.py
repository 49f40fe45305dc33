"""Holding every other process still, by signals: a container may not use its own cgroup's freezer.

Parents are stopped first and continued last, so that no shell sees its job stop and puts it aside.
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
        self._stopped: dict[int, None] = {}  # in the order of their stopping
        self._already_stopped: set[int] = set()  # those that the workload had stopped itself
        self._changed = loop.Condition()
        self._task: loop.Task | None = None

    async def freeze(self, holder: object) -> None:
        """Returns once all is still. It stays so until every holder has released it."""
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
        """A call that comes while all is held waits, as it would for a frozen agent."""

        async def answer(call: Call) -> Message | None:
            while self._holders:
                await loop.wait(self._changed)
            return await handler(call)

        return answer

    async def _stop_all(self) -> None:
        found, deadline = usage.process_stats(), monotonic() + _TIMEOUT
        self._already_stopped = {pid for pid, fields in found.items() if fields[0] == b"T"}
        while monotonic() < deadline:
            # One that waits in the kernel, as for its child of vfork, stops before it runs again.
            moving = {
                pid: int(fields[1])
                for pid, fields in found.items()
                if pid not in self._already_stopped and not (pid in self._stopped and fields[0] in b"TtDZX")
            }
            if not moving:
                break
            for pid, parent in moving.items():
                if parent not in moving:
                    process_tree.send_signal(pid, _signal.SIGSTOP)
                    self._stopped[pid] = None
            await loop.wait(until=monotonic() + 0.001)
            found = usage.process_stats()
        process_tree.send_signal(-1, _signal.SIGSTOP)
        self._frozen = True
        self._changed.notify()

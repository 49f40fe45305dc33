"""A sandbox's limits, as gVisor's own kernel can hold them.

The host's cgroup sees one program, and would end all of it. So that is set higher, as a backstop, and the
agent kills the largest process first.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
import resource
from time import monotonic

from sandlot.agent import children, gvisor_views, loop, memory, tree

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

_FASTEST = 2 << 30  # bytes a second that a workload might take
_SOONEST, _LATEST = 0.02, 1  # seconds between looks

_most = 0
_changed = loop.Condition()


def processes() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit() and name != "1"]


def _fields(pid: int) -> list[bytes]:
    """Of its `stat`, from the state on. None if it has ended."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return file.read(4096).rpartition(b")")[2].split()
    except OSError:
        return []


async def _limit(call: Call) -> None:
    global _most
    request = call.request
    if not _most:
        loop.Task(_guard(gvisor_views.Memory()))
    gvisor_views.limit(request["cpus"], request["shm_mb"])
    _most = request["memory_bytes"]
    _changed.notify()
    os.sched_setaffinity(0, range(request["cpus"]))
    for pid in 0, *processes():
        try:
            resource.prlimit(pid, resource.RLIMIT_NPROC, (request["max_processes"],) * 2)
        except ProcessLookupError:
            pass


async def _tasks(call: Call) -> Message:
    return {"tasks": 1 + sum(int(fields[17]) for fields in map(_fields, processes()) if fields)}


async def _guard(meminfo: gvisor_views.Memory) -> None:
    while True:
        room = _most - meminfo.update(_most)
        if room < 0 and (sizes := [(int(it[21]), pid) for pid in processes() if (it := _fields(pid))]):
            await _kill(max(sizes)[1])
        if children.reap():
            await loop.wait(_changed, until=monotonic() + min(max(room / _FASTEST, _SOONEST), _LATEST))
        else:
            await loop.wait(_changed, children.spawned)


async def _kill(pid: int) -> None:
    memory.own_kills += 1
    tree.send(pid, _signal.SIGKILL)
    deadline = monotonic() + 1
    while _fields(pid)[:1] not in ([], [b"Z"]) and monotonic() < deadline:
        await loop.wait(until=monotonic() + 0.005)
    await loop.wait(until=monotonic() + 0.1)  # gVisor gives the memory back in its own time


HANDLERS: dict[str, Handler] = {"limit": _limit, "tasks": _tasks}

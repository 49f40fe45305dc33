"""Enforces a sandbox's limits inside gVisor.

The host's cgroup sees gVisor as one program, and an OOM kill there would end the whole sandbox. So the cgroup
limit is a higher backstop, and the agent kills the largest process first.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
import resource
from time import monotonic

from sandlot.agent import children, gvisor_procfs, loop, oom, process_tree

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

_MAX_ALLOCATION_RATE = 2 << 30  # bytes per second that a workload might allocate
_MIN_POLL_INTERVAL, _MAX_POLL_INTERVAL = 0.02, 1  # seconds

_memory_limit = 0
_changed = loop.Condition()


def workload_pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit() and name != "1"]


def _stat_fields(pid: int) -> list[bytes]:
    """Return the fields of /proc/PID/stat from the state on, or [] if the process has exited."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return file.read(4096).rpartition(b")")[2].split()
    except OSError:
        return []


async def _set_limits(call: Call) -> None:
    global _memory_limit
    request = call.request
    if not _memory_limit:
        loop.Task(_enforce_memory_limit(gvisor_procfs.MeminfoOverride()))
    gvisor_procfs.apply_limits(request["cpus"], request["shm_mb"])
    _memory_limit = request["memory_bytes"]
    _changed.notify()
    os.sched_setaffinity(0, range(request["cpus"]))
    for pid in 0, *workload_pids():
        try:
            resource.prlimit(pid, resource.RLIMIT_NPROC, (request["max_processes"],) * 2)
        except ProcessLookupError:
            pass


async def _count_tasks(call: Call) -> Message:
    return {"tasks": 1 + sum(int(fields[17]) for fields in map(_stat_fields, workload_pids()) if fields)}


async def _enforce_memory_limit(meminfo: gvisor_procfs.MeminfoOverride) -> None:
    while True:
        free_bytes = _memory_limit - meminfo.update(_memory_limit)
        if free_bytes < 0 and (
            sizes := [(int(it[21]), pid) for pid in workload_pids() if (it := _stat_fields(pid))]
        ):
            await _kill(max(sizes)[1])
        if children.reap():
            await loop.wait(
                _changed,
                until=monotonic()
                + min(max(free_bytes / _MAX_ALLOCATION_RATE, _MIN_POLL_INTERVAL), _MAX_POLL_INTERVAL),
            )
        else:
            await loop.wait(_changed, children.spawned)


async def _kill(pid: int) -> None:
    oom.agent_oom_kills += 1
    process_tree.send_signal(pid, _signal.SIGKILL)
    deadline = monotonic() + 1
    while _stat_fields(pid)[:1] not in ([], [b"Z"]) and monotonic() < deadline:
        await loop.wait(until=monotonic() + 0.005)
    await loop.wait(until=monotonic() + 0.1)  # gVisor frees the memory asynchronously


HANDLERS: dict[str, Handler] = {"limit": _set_limits, "tasks": _count_tasks}

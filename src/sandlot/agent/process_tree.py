"""Finds and kills all the processes of a command.

A process can leave its parent, group and session, and a sandbox may be unable to create cgroups. So each
command has a mark that survives fork, setsid and exec: a unique soft RLIMIT_RSS, which Linux does not
enforce. A process that resets the limit and is also reparented escapes the kill, but not the sandbox.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
import resource
from time import monotonic

from sandlot.agent import loop

_UNMARKED = resource.getrlimit(resource.RLIMIT_RSS)
_last_mark = 1 << 50 if _UNMARKED[1] == resource.RLIM_INFINITY else _UNMARKED[1]


class ProcessMark:
    """A process spawned inside `with mark:` carries it, and so do its descendants."""

    def __init__(self) -> None:
        global _last_mark
        _last_mark -= 1024  # shells keep this limit in KiB
        self.value = _last_mark

    def __enter__(self) -> None:
        resource.setrlimit(resource.RLIMIT_RSS, (self.value, _UNMARKED[1]))

    def __exit__(self, *_: object) -> None:
        resource.setrlimit(resource.RLIMIT_RSS, _UNMARKED)


def send_signal(pid: int, signal: int) -> None:
    try:
        os.kill(pid, signal)
    except ProcessLookupError:
        pass


async def kill(mark: ProcessMark, leader: int | None) -> None:
    """Kill the marked processes, the leader and their descendants. Wait until their files close."""
    deadline = monotonic() + 10
    # Stop them all first: each one killed would make room for a fork bomb's next child.
    caught: set[int] = set()
    while (fresh := _tree_pids(mark, {leader} if leader else set()) - caught) and monotonic() < deadline:
        for pid in fresh:
            send_signal(pid, _signal.SIGSTOP)
        caught |= fresh
    while caught and monotonic() < deadline + 5:
        for pid in caught:
            send_signal(pid, _signal.SIGKILL)
        await loop.wait(until=monotonic() + 0.002)
        caught = _tree_pids(mark, caught)


def _tree_pids(mark: ProcessMark, known: set[int]) -> set[int]:
    found = []
    children: dict[int, list[int]] = {}
    for pid in [int(name) for name in os.listdir("/proc") if name.isdigit() and name != "1"]:
        try:
            fields = read_kernel_file(f"/proc/{pid}/stat").rpartition(b")")[2].split()
            state, parent, threads = fields[0], int(fields[1]), int(fields[17])
            limit = read_mark(pid)
        except (OSError, IndexError):
            continue
        if state == b"Z" and threads <= 1:
            continue
        children.setdefault(parent, []).append(pid)
        if pid in known or limit == mark.value:
            found.append(pid)
    for pid in found:
        found += children.pop(pid, ())
    return set(found)


def read_mark(pid: int) -> int:
    try:
        limit = read_kernel_file(f"/proc/{pid}/limits").partition(b"Max resident set")[2].split(None, 1)[0]
    except FileNotFoundError:  # gVisor lacks this file, but allows the agent to call prlimit
        return resource.prlimit(pid, resource.RLIMIT_RSS)[0]
    return int(limit) if limit.isdigit() else resource.RLIM_INFINITY


def read_kernel_file(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read(4096)

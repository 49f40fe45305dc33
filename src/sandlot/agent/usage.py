"""Measures the sandbox's resource use from its cgroup files, or from /proc if it has none."""

from __future__ import annotations

import os
from time import monotonic

from sandlot.agent import files, loop, process_tree

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Message

_CGROUP = "/sys/fs/cgroup"
_MAX_WALK_SHARE = 0.02  # the largest share of time spent summing file sizes
_WALK_CACHE_THRESHOLD = 0.02  # seconds; faster walks are not cached


def process_stats() -> dict[int, list[bytes]]:
    """Return the /proc/PID/stat fields, from the state on, of every process except the agent."""
    found = {}
    for name in os.listdir("/proc"):
        if name.isdigit() and name != "1":
            try:
                found[int(name)] = _stat(name)
            except OSError:
                pass
    return {pid: fields for pid, fields in found.items() if fields}


class UsageMeter:
    def __init__(self, directories: list[str], disk_bytes: int) -> None:
        self._directories = directories
        self._disk_bytes = disk_bytes
        self._walked_bytes = 0
        self._next_walk = 0.0

    async def usage(self, call: Call) -> Message:
        disk = await self._disk_usage()
        all_stats = [_stat("1"), *process_stats().values()]
        cpu, memory, cache = _from_cgroup() or _from_processes(all_stats)
        with open("/proc/net/dev", "rb") as file:
            rows = [line.replace(b":", b" ").split() for line in file if b":" in line]
        links = [row for row in rows if row[0] != b"lo"]
        return {
            "cpu_seconds": cpu,
            "memory_bytes": memory,
            "cache_bytes": cache,
            "tasks": sum(max(int(fields[17]), 1) for fields in all_stats),
            "disk_bytes": disk,
            "received_bytes": sum(int(row[1]) for row in links),
            "sent_bytes": sum(int(row[9]) for row in links),
        }

    async def _disk_usage(self) -> int:
        space = os.statvfs(self._directories[0])
        if space.f_blocks * space.f_frsize <= self._disk_bytes + (1 << 30):  # a dedicated file system
            return (space.f_blocks - space.f_bfree) * space.f_frsize
        if (started_at := monotonic()) >= self._next_walk:
            self._next_walk, total = started_at + 60, 0
            for directory in self._directories:
                total += os.stat(directory).st_blocks
                for count, (_, info) in enumerate(files.walk(directory, 4096)):
                    total += info.st_blocks
                    if count % 256 == 255:
                        await loop.yield_now()
            elapsed = monotonic() - started_at
            self._walked_bytes, self._next_walk = (
                total * 512,
                started_at + max(elapsed - _WALK_CACHE_THRESHOLD, 0) / _MAX_WALK_SHARE,
            )
        return self._walked_bytes


def _stat(name: str) -> list[bytes]:
    return process_tree.read_kernel_file(f"/proc/{name}/stat").rpartition(b")")[2].split()


def _from_cgroup() -> tuple[float, int, int] | None:
    try:
        if os.path.exists(f"{_CGROUP}/memory.current"):
            cpu, used = _read_key_values("cpu.stat")[b"usage_usec"] / 1e6, _read_int("memory.current")
            table = _read_key_values("memory.stat")
        else:
            cpu, used = _read_int("cpuacct/cpuacct.usage") / 1e9, _read_int("memory/memory.usage_in_bytes")
            table = _read_key_values("memory/memory.stat")
        cache = table[b"active_file"] + table[b"inactive_file"]
    except (OSError, KeyError, ValueError):
        return None
    return cpu, max(used - cache, 0), cache


def _from_processes(all_stats: list[list[bytes]]) -> tuple[float, int, int]:
    ticks = sum(int(count) for fields in all_stats for count in fields[11:15])  # including reaped children
    pages = sum(int(fields[21]) for fields in all_stats)
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE"), 0


def _read_int(name: str) -> int:
    return int(process_tree.read_kernel_file(f"{_CGROUP}/{name}"))


def _read_key_values(name: str) -> dict[bytes, int]:
    words = process_tree.read_kernel_file(f"{_CGROUP}/{name}").split()
    return dict(zip(words[::2], map(int, words[1::2]), strict=False))

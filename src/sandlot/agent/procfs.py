"""The sandbox's own /proc/meminfo and /proc/stat, in place of the host's.

Each is a regular file mounted over the kernel's, and the agent holds a write lease on it. When a program
opens the file, the kernel signals the agent and blocks the program until the lease is released. So the values
are current, an idle sandbox does no work, and no process outside the sandbox is needed.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import fcntl
import os
import time

from sandlot.agent import loop, process_tree

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_CGROUP = "/sys/fs/cgroup"
# Seconds between updates of a file that a program keeps open.
_MIN_UPDATE_INTERVAL, _MAX_UPDATE_INTERVAL = (
    0.002,
    0.5,
)
_TICKS = os.sysconf("SC_CLK_TCK")
_PAGE = os.sysconf("SC_PAGE_SIZE")

# Each line of meminfo that a cgroup can answer, and its names in memory.stat on v2 and on v1.
_FROM_STAT = {
    "Cached": ("file", "cache"),
    "AnonPages": ("anon", "rss"),
    "Mapped": ("file_mapped", "mapped_file"),
    "Shmem": ("shmem", "shmem"),
    "Dirty": ("file_dirty", "dirty"),
    "Writeback": ("file_writeback", "writeback"),
    "Unevictable": ("unevictable", "unevictable"),
    "Active(anon)": ("active_anon", "active_anon"),
    "Inactive(anon)": ("inactive_anon", "inactive_anon"),
    "Active(file)": ("active_file", "active_file"),
    "Inactive(file)": ("inactive_file", "inactive_file"),
    "SReclaimable": ("slab_reclaimable", ""),
    "SUnreclaim": ("slab_unreclaimable", ""),
}
_CONSTANTS = "Hugepagesize", "VmallocTotal"  # host values that reveal nothing about its load

_opened = loop.Condition()
_served: list[_LeasedFile] = []


def serve(meminfo: int, stat: int) -> None:
    """Keep the files behind these descriptors current. The first begins as a copy of the host's."""
    wakeups, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    _signal.signal(_signal.SIGIO, lambda *_: _wake_loop(wake))
    loop.Task(_notify_on_open(wakeups))
    host = Meminfo(os.pread(meminfo, 1 << 14, 0))
    for fd, render in (meminfo, lambda: host.render(_memory())), (stat, _Stat().render):
        os.set_inheritable(fd, False)
        _served.append(file := _LeasedFile(fd, render))
        loop.Task(file.serve())


def release_leases() -> None:
    """Release the leases, so that the agent itself can open the files."""
    for file in _served:
        file.update()
    _opened.notify()


def _wake_loop(wake: int) -> None:
    try:
        os.write(wake, b"\0")
    except BlockingIOError:
        pass


async def _notify_on_open(wakeups: int) -> None:
    while await loop.read(wakeups, 4096):
        _opened.notify()


class _LeasedFile:
    def __init__(self, fd: int, render: Callable[[], bytes]) -> None:
        self._fd = fd
        self._render = render

    async def serve(self) -> None:
        while True:
            delay = _MIN_UPDATE_INTERVAL
            while not self._lease():  # a program has it open, or the host has leases turned off
                await loop.wait(until=time.monotonic() + delay)
                delay = min(delay * 2, _MAX_UPDATE_INTERVAL)
                if delay > 16 * _MIN_UPDATE_INTERVAL:  # a one-time read has finished by now
                    self.update()
            while fcntl.fcntl(self._fd, fcntl.F_GETLEASE) == fcntl.F_WRLCK:
                await loop.wait(_opened)
            self.update()

    def update(self) -> None:
        """Write the current values, and release the lease to unblock readers."""
        try:
            os.ftruncate(self._fd, os.pwrite(self._fd, self._render(), 0))
        except (OSError, MemoryError, LookupError, ValueError):  # keep the previous values
            pass
        try:
            fcntl.fcntl(self._fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError:  # no lease is held
            pass

    def _lease(self) -> bool:
        try:
            fcntl.fcntl(self._fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        except OSError:
            return False
        return True


class Meminfo:
    """Renders meminfo with the same lines as the kernel's, so that parsers find what they expect."""

    def __init__(self, original: bytes) -> None:
        rows = [line.replace(":", " ").split() for line in original.decode().splitlines()]
        self._units = {name: "".join(f" {it}" for it in unit) for name, _, *unit in rows}
        self._original = {name: int(value) << 10 for name, value, *_ in rows}

    def render(self, sizes: dict[str, int]) -> bytes:
        """Render the file. `sizes` has bytes by line name, plus the keys `limit` and `used`."""
        total = min(sizes["limit"], self._original["MemTotal"])
        free = max(total - sizes["used"], 0)

        def added(*names: str) -> int:
            return sum(sizes.get(name, 0) for name in names)

        sizes = {
            **sizes,
            **{name: self._original.get(name, 0) for name in _CONSTANTS},
            "MemTotal": total,
            "MemFree": free,
            "MemAvailable": min(free + added("Active(file)", "Inactive(file)", "SReclaimable"), total),
            "Active": added("Active(anon)", "Active(file)"),
            "Inactive": added("Inactive(anon)", "Inactive(file)"),
            "Slab": added("SReclaimable", "SUnreclaim"),
            "CommitLimit": total,
            "Committed_AS": added("AnonPages", "Shmem"),
        }
        # At a fixed width, a program that reads during an update still finds each line in its place.
        lines = (f"{it + ':':<16}{sizes.get(it, 0) >> 10:>12}{unit}\n" for it, unit in self._units.items())
        return "".join(lines).encode()


class _Stat:
    """Renders /proc/stat. A cgroup has only total CPU time, which is spread evenly over the CPUs."""

    def __init__(self) -> None:
        self._ticks = [0, 0, 0]  # user, system and idle, which must never decrease

    def render(self) -> bytes:
        cpus, uptime = sorted(os.sched_getaffinity(0)), time.clock_gettime(time.CLOCK_BOOTTIME)
        user, system = _cpu_ticks()
        now = user, system, int(uptime * _TICKS) * len(cpus) - user - system
        self._ticks = list(map(max, self._ticks, now))

        def row(name: str, share: int) -> str:
            user, system, idle = (ticks // share for ticks in self._ticks)
            return f"{name} {user} 0 {system} {idle} 0 0 0 0 0 0"

        _, _, _, _, last_pid = process_tree.read_kernel_file("/proc/loadavg").split()
        states = [fields[0] for fields in _processes()]
        lines = [
            row("cpu ", 1),
            *(row(f"cpu{cpu}", len(cpus)) for cpu in cpus),
            "intr 0",
            "ctxt 0",
            f"btime {int(time.time() - uptime)}",
            f"processes {int(last_pid)}",
            f"procs_running {states.count(b'R')}",
            f"procs_blocked {states.count(b'D')}",
            "softirq" + " 0" * 11,
        ]
        return "".join(f"{line}\n" for line in lines).encode()


def _memory() -> dict[str, int]:
    if os.path.exists(f"{_CGROUP}/memory/memory.stat"):
        version, stat = 1, _read_key_values("memory/memory.stat")
        limit, used = stat["hierarchical_memory_limit"], int(_read("memory/memory.usage_in_bytes"))
    else:
        limit = 1 << 62 if (text := _read("memory.max").strip()) == "max" else int(text)
        if not os.path.exists(f"{_CGROUP}/memory.stat"):  # no cgroup: the server provides only the limit
            return {"limit": limit, **_memory_of_processes()}
        version, stat, used = 2, _read_key_values("memory.stat"), int(_read("memory.current"))
    sizes = {line: stat.get(names[2 - version], 0) for line, names in _FROM_STAT.items()}
    return {"limit": limit, "used": used, **sizes}


def _memory_of_processes() -> dict[str, int]:
    space = os.statvfs("/dev/shm")
    shared, private = (space.f_blocks - space.f_bfree) * space.f_frsize, 0
    for row in _read_per_process("statm"):
        _, resident, backed, *_ = map(int, row.split())
        private += (resident - backed) * _PAGE
    return {"used": private + shared, "AnonPages": private, "Cached": shared, "Shmem": shared}


def _cpu_ticks() -> tuple[int, int]:
    """Return user and system CPU time."""
    if os.path.exists(f"{_CGROUP}/cpuacct/cpuacct.stat"):
        stat = _read_key_values("cpuacct/cpuacct.stat")
        return stat["user"], stat["system"]
    if os.path.exists(f"{_CGROUP}/cpu.stat"):
        stat = _read_key_values("cpu.stat")
        return stat["user_usec"] * _TICKS // 10**6, stat["system_usec"] * _TICKS // 10**6
    rows = [list(map(int, fields[11:15])) for fields in _processes()]  # its own, and its reaped children's
    return sum(row[0] + row[2] for row in rows), sum(row[1] + row[3] for row in rows)


def _processes() -> list[list[bytes]]:
    """Return the fields of each process's /proc/PID/stat, from the state on."""
    return [row.rpartition(b")")[2].split() for row in _read_per_process("stat")]


def _read_per_process(name: str) -> list[bytes]:
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        try:
            found.append(process_tree.read_kernel_file(f"/proc/{pid}/{name}"))
        except OSError:  # it has ended
            pass
    return [row for row in found if row]


def _read(name: str) -> str:
    return process_tree.read_kernel_file(f"{_CGROUP}/{name}").decode()


def _read_key_values(name: str) -> dict[str, int]:
    words = _read(name).split()
    return dict(zip(words[::2], map(int, words[1::2]), strict=False))

"""A sandbox's cgroup, on v1 or v2. The runtime creates it; this module limits, freezes and kills it."""

import errno
import os
import signal
from abc import abstractmethod
from contextlib import ExitStack, suppress

from sandlot.backends.local.cgroups.interface import ResourceControl
from sandlot.backends.local.syscalls import read_kernel_file
from sandlot.model.sandbox import Limits

_CPU_PERIOD = 100_000  # microseconds
_AGENT_TASKS = 1


class Cgroup(ResourceControl):
    """A cgroup. `directories` maps each v1 controller to its directory; the key "" is for v2."""

    def __init__(self, directories: dict[str, str]) -> None:
        self.directories = directories

    @staticmethod
    def from_directories(directories: dict[str, str]) -> "Cgroup":
        return _CgroupV1(directories) if "memory" in directories else _CgroupV2(directories)

    def limit(self, limits: Limits, old: Limits | None = None) -> None:
        before = self._limit_values(old) if old else {}
        for name, value in self._limit_values(limits).items():
            if before.get(name) != value:
                self._write(name, value)

    def make(self) -> list[str]:
        """Create the cgroup when the runtime does not. To join, write 0 to each file returned."""
        if "memory" in self.directories:
            used = sorted(
                {self.directories[name] for name in ("cpu", "cpuacct", "memory", "pids", "freezer")}
            )
            for directory in used:
                os.makedirs(directory, exist_ok=True)
            return [f"{directory}/tasks" for directory in used]
        os.makedirs(own := self.directories[""], exist_ok=True)
        with open(f"{own}/../cgroup.subtree_control", "w") as controllers:
            controllers.write("+cpu +memory +pids")
        return [f"{own}/cgroup.procs"]

    def processes(self) -> set[int]:
        try:
            with open(f"{self._directory('pids')}/cgroup.procs") as file:
                return {int(line) for line in file}
        except OSError:  # the cgroup is being removed
            return set()

    def is_in_group(self, group: str) -> bool:
        return all(os.path.basename(os.path.dirname(path)) == group for path in self.directories.values())

    def limits_cpu(self) -> bool:
        """Whether the cpu controller is available. systemd may delegate the others without it."""
        return "cpu" in self.directories or os.path.exists(self._path("cpu.max"))

    def contains_pid(self, pid: int) -> bool:
        return pid in self.processes()

    def kill(self) -> None:
        with ExitStack() as stack:
            # Killing PID 1 kills its whole namespace, so the oldest few are usually enough. The caller
            # retries.
            handles = {}
            for pid in sorted(self.processes())[:256]:
                with suppress(ProcessLookupError):
                    handles[pid] = os.pidfd_open(pid)
                    stack.callback(os.close, handles[pid])
            # A PID may have been reused since it was read. Signal only those still in the cgroup.
            for pid in self.processes() & handles.keys():
                with suppress(ProcessLookupError):
                    signal.pidfd_send_signal(handles[pid], signal.SIGKILL)
        with suppress(OSError):
            self.freeze(False)  # on v1 a frozen process does not die

    def remove(self) -> bool:
        for directory in set(self.directories.values()):
            try:
                os.rmdir(directory)
            except FileNotFoundError:
                pass
            except OSError:
                return False
        return True

    def task_count(self) -> int:
        return int(self._read("pids.current"))

    @abstractmethod
    def memory_limit(self) -> int | None: ...

    @abstractmethod
    def _limit_values(self, limits: Limits) -> dict[str, str]: ...

    def _directory(self, controller: str) -> str:
        return self.directories.get(controller) or self.directories[""]

    def _path(self, name: str) -> str:
        return f"{self._directory(name.partition('.')[0])}/{name}"

    def _read(self, name: str) -> str:
        return read_kernel_file(self._path(name)).decode().strip()

    def _read_values(self, name: str, *keys: str) -> list[int]:
        words = self._read(name).split()
        return [int(words[words.index(key) + 1]) for key in keys]

    def _write(self, name: str, value: str) -> None:
        fd = os.open(self._path(name), os.O_WRONLY)
        try:
            os.write(fd, value.encode())
        finally:
            os.close(fd)


class _CgroupV1(Cgroup):
    def freeze(self, frozen: bool) -> None:
        self._write("freezer.state", "FROZEN" if frozen else "THAWED")

    def is_frozen(self) -> bool:
        return self._read("freezer.state") == "FROZEN"

    def cpu_seconds(self) -> float:
        return int(self._read("cpuacct.usage")) / 1e9

    def memory(self) -> tuple[int, int]:
        cache = sum(self._read_values("memory.stat", "total_active_file", "total_inactive_file"))
        return max(int(self._read("memory.usage_in_bytes")) - cache, 0), cache

    def memory_limit(self) -> int | None:
        return self._read_values("memory.stat", "hierarchical_memory_limit")[0]

    def _limit_values(self, limits: Limits) -> dict[str, str]:
        return {
            "cpu.cfs_quota_us": str(round(limits.cpu * _CPU_PERIOD)),
            "memory.swappiness": "0",
            "memory.limit_in_bytes": f"{limits.memory_mb}M",
            "pids.max": str(limits.max_processes + _AGENT_TASKS),
        }

    def _write(self, name: str, value: str) -> None:
        try:
            super()._write(name, value)
        except OSError as error:
            # v1 refuses a CPU quota above an ancestor's, which then is the tighter limit anyway.
            if name != "cpu.cfs_quota_us" or error.errno != errno.EINVAL:
                raise
            super()._write(name, "-1")


class _CgroupV2(Cgroup):
    def freeze(self, frozen: bool) -> None:
        self._write("cgroup.freeze", str(int(frozen)))

    def is_frozen(self) -> bool:
        return bool(self._read_values("cgroup.events", "frozen")[0])

    def cpu_seconds(self) -> float:
        return self._read_values("cpu.stat", "usage_usec")[0] / 1e6

    def memory(self) -> tuple[int, int]:
        cache = sum(self._read_values("memory.stat", "active_file", "inactive_file"))
        return max(int(self._read("memory.current")) - cache, 0), cache

    def memory_limit(self) -> int | None:
        with suppress(FileNotFoundError, ValueError):  # the root has no such file, and "max" is no limit
            return int(self._read("memory.max"))
        return None

    def _limit_values(self, limits: Limits) -> dict[str, str]:
        swap = {"memory.swap.max": "0"} if os.path.exists(self._path("memory.swap.max")) else {}
        cpu = {"cpu.max": f"{round(limits.cpu * _CPU_PERIOD)} {_CPU_PERIOD}"} if self.limits_cpu() else {}
        return {
            **cpu,
            **swap,
            "memory.high": f"{limits.memory_high_mb}M" if limits.memory_high_mb else "max",
            "memory.max": f"{limits.memory_mb}M",
            "pids.max": str(limits.max_processes + _AGENT_TASKS),
        }

"""Resource control for hosts whose kernel cannot enforce every limit. The watcher enforces the rest."""

import os
import platform
import re
import resource
import shutil
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from sandlot.backends.local import processes
from sandlot.backends.local.cgroups.cgroup import Cgroup
from sandlot.backends.local.cgroups.cgroup_tree import CgroupTree
from sandlot.backends.local.cgroups.interface import ResourceControl, ResourceControlFactory
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.processes import NamespaceProcesses
from sandlot.backends.local.rootless.watcher_state import WatcherState, WatchSpec
from sandlot.model.sandbox import Limits

_PAUSE = "pause"
_AGENT_TASKS = 1
# Before Linux 5.14, RLIMIT_NPROC counted a user's processes in all sandboxes together.
_NPROC_IS_PER_NAMESPACE = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (5, 14)


class _WatchedBase(ResourceControl):
    """Resource control that is registered with the watcher."""

    def __init__(self, layout: Layout, machine: str) -> None:
        self._files = WatcherState(layout.watched / machine)
        self._identity = layout.identity
        self._mount_source = processes.root_mount_source(layout.identity, machine)
        spec = self._files.read_spec()
        self._spec = spec if spec and spec.identity == layout.identity else None

    def set_init_pid(self, pid: int) -> None:
        self._files.directory.mkdir(exist_ok=True)
        self._spec = WatchSpec(self._identity, pid, processes.start_identity(pid) or "")
        self._files.write_spec(self._spec)

    def kill_reason(self) -> str | None:
        with suppress(FileNotFoundError):
            return self._files.kill_reason_file.read_text()
        return None

    def _update_spec(self, **limits: Any) -> None:
        assert self._spec
        self._files.write_spec(self._spec._replace(**limits))

    def _remove_state(self) -> bool:
        shutil.rmtree(self._files.directory, ignore_errors=True)  # the watcher may be writing there
        return not self._files.directory.exists()


class WatchedPidNamespace(_WatchedBase):
    """Resource control without a cgroup. The PID namespace groups processes, and signals freeze them."""

    def __init__(self, layout: Layout, machine: str, max_tasks: int) -> None:
        super().__init__(layout, machine)
        self.directories = {}
        self._max_tasks = max_tasks

    def bind_mounts(self) -> dict[str, Path]:
        """Provide fake cgroup files. The agent reads OOM kills there, and some runtimes read limits."""
        self._remove_state()
        self._files.fake_cgroup.mkdir(parents=True)
        self._files.fake_cgroup.chmod(0o755)
        self._files.write_cgroup_file("memory.events", "oom_kill 0")
        return {"/sys/fs/cgroup": self._files.fake_cgroup}

    def contains_pid(self, pid: int) -> bool:
        return bool(self._spec and self._spec.pid == pid and processes.start_identity(pid) == self._spec.born)

    def limit(self, limits: Limits, old: Limits | None = None) -> None:
        memory, tasks = limits.memory_mb << 20, limits.max_processes + _AGENT_TASKS
        self._files.write_cgroup_file("cpu.max", f"{round(limits.cpu * 100_000)} 100000")
        self._files.write_cgroup_file("memory.max", str(memory))
        self._files.write_cgroup_file("pids.max", str(tasks))
        self._update_spec(cpu=limits.cpu, memory=memory, tasks=tasks)
        if _NPROC_IS_PER_NAMESPACE and self._spec:
            # The limit is per user, and new commands inherit it. Keep the hard limit high: it cannot be
            # raised.
            hard = max(self._max_tasks + _AGENT_TASKS, tasks)
            if (
                current_hard := resource.prlimit(self._spec.pid, resource.RLIMIT_NPROC)[1]
            ) != resource.RLIM_INFINITY:
                hard = min(hard, current_hard)
            resource.prlimit(self._spec.pid, resource.RLIMIT_NPROC, (min(limits.max_processes, hard), hard))

    def freeze(self, frozen: bool) -> None:
        with self._processes() as namespace:
            (self._files.stop if frozen else self._files.release)(namespace, _PAUSE)

    def is_frozen(self) -> bool:
        if _PAUSE not in self._files.stop_reasons():
            return False
        with self._processes() as namespace:
            table = namespace.all()
            # List again, to catch a process that was forked just before its parent stopped.
            return not namespace.not_stopped(table) and len(namespace.all()) == len(table)

    def kill(self) -> None:
        for pid, born in self._init_processes():
            processes.kill(pid, born)

    def remove(self) -> bool:
        return not self._init_processes() and self._remove_state()

    def task_count(self) -> int:
        with self._processes() as namespace:
            return sum(it.threads for it in namespace.all())

    def cpu_seconds(self) -> float:
        with self._processes() as namespace:
            return sum(it.ticks for it in namespace.all()) / processes.CLOCK_TICKS

    def memory(self) -> tuple[int, int]:
        with self._processes() as namespace:
            return sum(namespace.memory(it, exact=False) for it in namespace.all()), 0

    def _processes(self) -> AbstractContextManager[NamespaceProcesses]:
        if not self._spec:
            raise FileNotFoundError("the sandbox has no process")
        return self._spec.processes()

    def _init_processes(self) -> list[tuple[int, str | None]]:
        """Return the processes to kill and wait for. A namespace's init process is the last to exit."""
        if self._spec:
            return [(self._spec.pid, self._spec.born)] if self.contains_pid(self._spec.pid) else []
        # The start failed, or the server crashed, before the PID was recorded.
        return [
            (pid, processes.start_identity(pid))
            for pid in processes.pids_by_mount_source(f"{self._mount_source} ")
        ]


class WatchedCgroup(_WatchedBase):
    """A cgroup, with the watcher enforcing the disk limit and, if necessary, the CPU limit."""

    def __init__(self, layout: Layout, machine: str, cgroup: Cgroup) -> None:
        super().__init__(layout, machine)
        self.directories = cgroup.directories
        self._cgroup = cgroup

    def contains_pid(self, pid: int) -> bool:
        return self._cgroup.contains_pid(pid)

    def limit(self, limits: Limits, old: Limits | None = None) -> None:
        self._cgroup.limit(limits, old)
        if not self._cgroup.limits_cpu():
            self._update_spec(cpu=limits.cpu)

    def freeze(self, frozen: bool) -> None:
        self._cgroup.freeze(frozen)

    def is_frozen(self) -> bool:
        return self._cgroup.is_frozen()

    def kill(self) -> None:
        self._cgroup.kill()

    def remove(self) -> bool:
        return self._cgroup.remove() and self._remove_state()

    def task_count(self) -> int:
        return self._cgroup.task_count()

    def cpu_seconds(self) -> float:
        return self._cgroup.cpu_seconds()

    def memory(self) -> tuple[int, int]:
        return self._cgroup.memory()


class WatchedFactory(ResourceControlFactory):
    """Creates watched resource controls. An adopted machine keeps the kind that it started with."""

    def __init__(self, layout: Layout, cgroups: CgroupTree | None, max_tasks: int) -> None:
        self._layout = layout
        self._cgroups = cgroups
        self._max_tasks = max_tasks
        if cgroups:
            self.own, self.memory_limit = cgroups.own, cgroups.memory_limit
        layout.watched.mkdir(mode=0o700, exist_ok=True)
        for name in os.listdir(layout.watched):
            if not any(
                (directory / name / "run.json").exists() for directory in (layout.machines, layout.trash)
            ):
                shutil.rmtree(layout.watched / name, ignore_errors=True)

    def prewarm(self) -> None:
        if self._cgroups:
            self._cgroups.prewarm()

    def allocate(self, machine: str) -> tuple[ResourceControl, str | None]:
        shutil.rmtree(self._layout.watched / machine, ignore_errors=True)
        if not self._cgroups:
            return WatchedPidNamespace(self._layout, machine, self._max_tasks), None
        cgroup, path = self._cgroups.allocate(machine)
        return WatchedCgroup(self._layout, machine, cgroup), path

    def from_run_state(self, directory: Path, run: dict[str, Any]) -> ResourceControl | None:
        if not run["cgroup"]:
            return WatchedPidNamespace(self._layout, directory.name, self._max_tasks)
        cgroup = Cgroup.from_directories(run["cgroup"])
        if not cgroup.is_in_group(self._layout.cgroup_name):
            return None
        if self._cgroups:
            self._cgroups.track_group(cgroup)
        return WatchedCgroup(self._layout, directory.name, cgroup)

    def prune(self) -> None:
        if self._cgroups:
            self._cgroups.prune()

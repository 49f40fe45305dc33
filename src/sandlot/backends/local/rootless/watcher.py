"""The watcher: a process that enforces, by polling, the limits that this host's kernel cannot.

It outlives the server, so that the limits stay enforced and the rootless user namespace stays alive. It exits
when the server has closed its standard input and no machine is running.
"""

import os
import resource
import select
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local import processes
from sandlot.backends.local.disks import directory_trees
from sandlot.backends.local.processes import AGENT_PID, NamespaceProcesses, Process, ProcHiddenError
from sandlot.backends.local.rootless.watcher_state import WatcherState, WatchSpec
from sandlot.model.errors import SandboxFault

_BUSY_INTERVAL, _IDLE_INTERVAL = 0.05, 0.25  # seconds between polls of a machine
_CPU_BURST, _MAX_CPU_DEBT = 0.25, 2  # seconds of CPU share that a machine may save, or owe
_MAX_MEASURE_INTERVAL = 30  # seconds
_SLEEP_FACTOR = 4  # sleep this many times as long as measuring took
_OVERRUN_ALLOWANCE = 64 << 20  # bytes that in-flight writes may add to a full disk
_CPU_REASON, _TASKS_REASON = "cpu", "tasks"


class WatchedMachine:
    def __init__(self, files: WatcherState, spec: WatchSpec) -> None:
        self.files = files
        self.spec = spec
        self.next_poll_at = 0.0
        self.last_active_at = self._polled_at = time.monotonic()
        self.writes_blocked: bool | None = None  # None if unknown: a previous watcher may have blocked them
        self._ticks: int | None = None
        self._cpu_debt = 0.0  # CPU seconds
        self._killed: set[tuple[int, int]] = set()

    def poll(self) -> None:
        now, spec = time.monotonic(), self.spec
        with spec.processes() as namespace:
            table = namespace.all()
            ticks = sum(it.ticks for it in table)
            used = max(ticks - self._ticks, 0) / processes.CLOCK_TICKS if self._ticks is not None else 0
            if used or any(it.state in "RD" for it in table):
                self.last_active_at = now
            if spec.memory:
                self._enforce_memory(namespace, table, spec.memory)
            if spec.tasks:
                self._enforce_tasks(namespace, table, spec.tasks)
            if spec.cpu:
                debt = self._cpu_debt + used - spec.cpu * (now - self._polled_at)
                self._cpu_debt = min(max(debt, -spec.cpu * _CPU_BURST), spec.cpu * _MAX_CPU_DEBT)
            stopped = self.files.stop_reasons()
            if self._cpu_debt > 0:
                self.files.stop(namespace, _CPU_REASON)
            elif _CPU_REASON in stopped:
                self.files.release(namespace, _CPU_REASON)
                self.last_active_at = now
            elif stopped and namespace.not_stopped(table):  # a timer can send SIGCONT
                self.files.stop(namespace, None)
        self._ticks, self._polled_at = ticks, now
        poll_fast = (spec.cpu or spec.memory) and (self._cpu_debt > 0 or now < self.last_active_at + 1)
        self.next_poll_at = now + (_BUSY_INTERVAL if poll_fast else _IDLE_INTERVAL)

    def kill(self, reason: str) -> None:
        with suppress(OSError):
            self.files.kill_reason_file.write_text(reason)
        processes.kill(self.spec.pid, self.spec.born)

    def _enforce_memory(self, namespace: NamespaceProcesses, table: list[Process], limit: int) -> None:
        """Kill the largest processes until memory is under the limit, like the kernel's OOM killer."""
        self._killed &= {(it.pid, it.started) for it in table}
        table = [it for it in table if (it.pid, it.started) not in self._killed]
        # A vfork child shares its sleeping parent's memory until it calls exec. Do not count that twice.
        asleep = {it.pid: it.size for it in table if it.state == "D"}
        table = [it for it in table if not (it.never_executed and asleep.get(it.parent) == it.size)]
        if sum(it.resident for it in table) <= limit:
            return
        if sum(namespace.memory(it, exact=False) for it in table) <= limit:
            return
        sizes = {it: namespace.memory(it, exact=True) for it in table}
        while sum(sizes.values()) > limit:
            victim = max(sizes, key=lambda it: (it.pid != AGENT_PID, sizes[it]))
            if victim.pid == AGENT_PID:
                self.kill("it used more than its memory_mb")
                return
            with suppress(OSError):  # the host's disk is full
                self.files.record_oom_kill()
            namespace.send_signal(victim.pid, signal.SIGKILL)
            self._killed.add((victim.pid, victim.started))
            del sizes[victim]

    def _enforce_tasks(self, namespace: NamespaceProcesses, table: list[Process], limit: int) -> None:
        """Kill the newest processes. The rlimit stops most forks, but is per user and can be raised."""
        if sum(it.threads for it in table if it.state != "Z") > limit:
            self.files.stop(namespace, _TASKS_REASON)
            for process in sorted(namespace.all(), key=lambda it: (it.started, it.pid)):
                limit -= process.threads * (process.state != "Z")
                if limit < 0 and process.pid != AGENT_PID:
                    namespace.send_signal(process.pid, signal.SIGKILL)
        if _TASKS_REASON in self.files.stop_reasons():
            self.files.release(namespace, _TASKS_REASON)


class WatchedDisk:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = directory_trees.size_limit(path)
        self._measured_at = -float("inf")
        self._used = self._host_free = 0
        self._used_when_full: int | None = None  # bytes used when it was found full

    @property
    def full(self) -> bool:
        return self._used > self._size

    def check_overrun(self, last_active_at: float) -> bool:
        """Measure the disk if it may have changed. Return True if it kept growing while full."""
        now, space = time.monotonic(), os.statvfs(self._path)
        free = space.f_bavail * space.f_frsize
        may_be_full = self._host_free - free > self._size - self._used
        if self.full or may_be_full or self._measured_at < max(last_active_at, now - _MAX_MEASURE_INTERVAL):
            self._measured_at, self._host_free = now, free
            blocked = self.full  # writes were blocked after the last measurement, so growth counts from now
            self._used = directory_trees.disk_usage(self._path)
            before, self._used_when_full = (
                self._used_when_full,
                min(self._used, self._used_when_full or self._used),
            )
            if not (self.full and blocked):
                self._used_when_full = None
            elif before and self._used > before + _OVERRUN_ALLOWANCE:
                self._used_when_full = self._used
                return True
        return False


class Watcher:
    def __init__(self, root: Path, identity: str) -> None:
        self._root = root
        self._identity = identity
        self._machines: dict[str, WatchedMachine] = {}
        self._disks: dict[Path, WatchedDisk] = {}

    def run(self) -> None:
        threading.Thread(target=self._disk_loop, daemon=True).start()
        server = [sys.stdin]
        while True:
            self._poll_machines()
            if not server and not self._machines:
                return
            due = min(
                (it.next_poll_at for it in self._machines.values()), default=time.monotonic() + _IDLE_INTERVAL
            )
            if select.select(server, [], [], max(due - time.monotonic(), _BUSY_INTERVAL / 2))[0]:
                server = []

    def _poll_machines(self) -> None:
        machines = {}
        for name in os.listdir(self._root / "watched"):
            machine = self._machines.get(name)
            if not machine or machine.next_poll_at <= time.monotonic():
                files = WatcherState(self._root / "watched" / name)
                if not (spec := files.read_spec()) or spec.identity != self._identity:
                    continue
                if not machine or (machine.spec.pid, machine.spec.born) != (spec.pid, spec.born):
                    machine = WatchedMachine(files, spec)
                machine.spec = spec
                try:
                    machine.poll()
                except (FileNotFoundError, ProcessLookupError):  # it has ended
                    continue
                except ProcHiddenError:
                    machine.kill("it hid its processes from the watcher")
                except OSError as error:
                    machine.kill(f"its limits could not be enforced: {error}")
            machines[name] = machine
        self._machines = machines

    def _disk_loop(self) -> None:
        try:
            while True:
                started_at = time.thread_time()
                self._poll_disks()
                time.sleep(max(_IDLE_INTERVAL, _SLEEP_FACTOR * (time.thread_time() - started_at)))
        except Exception:
            traceback.print_exc()
            os._exit(1)  # the server starts a new watcher

    def _poll_disks(self) -> None:
        writers: dict[Path, list[WatchedMachine]] = {}
        for name, machine in (machines := self._machines).items():
            with suppress(OSError):
                volumes = [
                    it for it, writable in directory_trees.mounted_volumes(machine.spec.pid) if writable
                ]
                for directory in f"machines/{name}", *(f"volumes/{it}" for it in volumes):
                    writers.setdefault(self._root / directory / directory_trees.DISK, []).append(machine)
        disks, blocked = {}, set[WatchedMachine]()
        for path, disk_writers in writers.items():
            try:
                disks[path] = disk = self._disks.get(path) or WatchedDisk(path)
                if disk.check_overrun(max(it.last_active_at for it in disk_writers) + _IDLE_INTERVAL):
                    for machine in disk_writers:
                        machine.kill("it kept writing to a disk or volume that was full")
                blocked.update(disk_writers if disk.full else ())
            except FileNotFoundError:  # it is being deleted
                pass
            except (OSError, ValueError, SandboxFault) as error:
                for machine in disk_writers:
                    machine.kill(f"its disk could not be measured: {error}")
        self._disks = disks
        for machine in machines.values():
            # With RLIMIT_FSIZE at 0, writes fail, but files can still be read and removed.
            if (full := machine in blocked) or machine.writes_blocked is not False:
                with suppress(OSError):
                    if processes.start_identity(machine.spec.pid) == machine.spec.born:
                        processes.set_soft_limit(machine.spec.pid, resource.RLIMIT_FSIZE, 0 if full else None)
                    # Lift the limit twice, to catch a process that was being forked the first time.
                    machine.writes_blocked = None if machine.writes_blocked and not full else full


if __name__ == "__main__":
    os.chdir("/")
    Watcher(Path(sys.argv[1]), sys.argv[2]).run()

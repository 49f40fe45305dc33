"""Finds a machine's processes without a cgroup, through the machine's own /proc."""

import os
import re
import resource
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from sandlot.backends.local import syscalls as sys

AGENT_PID = 1
CLOCK_TICKS = os.sysconf("SC_CLK_TCK")

_PAGE = resource.getpagesize()
_PF_FORKNOEXEC = 0x40
_STOPPED_STATES = frozenset("TtZX")


class Process(NamedTuple):
    pid: int
    state: str
    parent: int
    never_executed: bool
    ticks: int  # CPU time, including reaped children
    threads: int
    started: int
    size: int  # bytes of address space
    resident: int  # bytes, including shared pages

    @classmethod
    def parse(cls, line: bytes) -> "Process":
        state, *rest = line.rpartition(b")")[2].split()
        field = dict(enumerate(map(int, rest[:21]), 4))  # numbered as in proc(5)
        return cls(
            pid=int(line.partition(b" ")[0]),
            state=state.decode(),
            parent=field[4],
            never_executed=bool(field[9] & _PF_FORKNOEXEC),
            ticks=field[14] + field[15] + field[16] + field[17],
            threads=field[20],
            started=field[22],
            size=field[23],
            resident=field[24] * _PAGE,
        )


class ProcHiddenError(OSError):
    """The init process has changed its root, so the machine's /proc cannot be read."""


def data_dir_identity(root: Path) -> str:
    """Return an id for the local backend's directory. A move keeps the id; a copy gets a new one."""
    info = root.stat()
    return f"{info.st_dev:x}-{info.st_ino:x}"


def root_mount_source(identity: str, machine: str) -> str:
    """Return the source name of a machine's root mount. The sandbox cannot change it."""
    return f"sandlot-{identity}-{machine}"


def pids_by_mount_source(source: str) -> Iterator[int]:
    """Yield host PIDs whose root mount's source starts with `source`. Slow: it scans all of /proc."""
    own = os.readlink("/proc/self/ns/pid")
    line = re.compile(rf"^(\S+ ){{4}}/ .* - overlay {re.escape(source)}".encode(), re.MULTILINE)
    for pid in _pids():
        with suppress(OSError):
            if os.readlink(f"/proc/{pid}/ns/pid") != own and line.search(
                Path(f"/proc/{pid}/mountinfo").read_bytes()
            ):
                yield pid


def machine_pids(root: Path) -> Iterator[int]:
    if any(root.glob("*/*/run.json")):
        yield from pids_by_mount_source(root_mount_source(data_dir_identity(root), ""))


def find_helper_pid(root: Path, name: str) -> int | None:
    """Return the PID of the gateway or the watcher, if it is running."""
    with suppress(OSError, ValueError):
        pid = int((root / f"{name}.pid").read_text())
        arguments = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
        if data_dir_identity(root) in arguments and any(it.endswith(f".{name}") for it in arguments):
            return pid
    return None


def start_identity(pid: int) -> str | None:
    """Return the boot id and start time, which detect PID reuse. None if the process has exited."""
    with suppress(OSError):
        if (process := Process.parse(_read(f"/proc/{pid}/stat"))).state not in "ZX" or process.threads > 1:
            return f"{_read('/proc/sys/kernel/random/boot_id').decode().strip()}/{process.started}"
    return None


def kill(pid: int, born: str | None) -> None:
    with suppress(ProcessLookupError), ExitStack() as stack:
        stack.callback(os.close, handle := os.pidfd_open(pid))
        if start_identity(pid) == born:
            signal.pidfd_send_signal(handle, signal.SIGKILL)


class NamespaceProcesses:
    """The processes in a PID namespace. They use its own PIDs, so no signal can reach outside it."""

    def __init__(self, proc: int) -> None:
        self._proc = proc

    @classmethod
    @contextmanager
    def open(cls, pid: int, born: str) -> Iterator["NamespaceProcesses"]:
        """Open the namespace of an init process. Raises FileNotFoundError if it has exited."""
        with ExitStack() as stack:
            try:
                stack.callback(os.close, root := os.open(f"/proc/{pid}/root", os.O_PATH))
            except (ProcessLookupError, PermissionError):
                raise FileNotFoundError(f"the process {pid} has ended") from None
            if start_identity(pid) != born:
                raise FileNotFoundError(f"the process {pid} has ended")
            try:
                proc = os.open("proc", os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=root)
            except (FileNotFoundError, NotADirectoryError):
                raise ProcHiddenError("the sandbox's /proc is gone") from None
            stack.callback(os.close, proc)
            if not sys.is_procfs(proc):
                raise ProcHiddenError("the sandbox's /proc is another directory")
            yield cls(proc)

    def all(self) -> list[Process]:
        found = []
        for pid in _pids(self._proc):
            with suppress(FileNotFoundError, ProcessLookupError):
                process = Process.parse(_read(f"{pid}/stat", self._proc))
                if process.state == "Z" and process.threads > 1:  # only its main thread has exited
                    live = Process.parse(_read(f"{self._live_thread(process)}/stat", self._proc))
                    process = process._replace(state=live.state, resident=live.resident)
                found.append(process)
        return found

    def memory(self, process: Process, *, exact: bool) -> int:
        """Return unreclaimable bytes. `exact` is slow, but divides shared pages among their users."""
        file, names = "status", (b"RssAnon:", b"RssShmem:", b"VmSwap:")
        if exact:
            file, names = "smaps_rollup", (b"Pss_Anon:", b"Pss_Shmem:", b"SwapPss:")
        with suppress(FileNotFoundError, ProcessLookupError):
            lines = _read(f"{self._live_thread(process)}/{file}", self._proc).split(b"\n")
            return sum(int(line.split()[1]) << 10 for line in lines if line.startswith(names))
        return 0

    def send_signal(self, pid: int, number: int) -> None:
        with suppress(FileNotFoundError, ProcessLookupError), ExitStack() as stack:
            stack.callback(os.close, handle := os.open(str(pid), os.O_RDONLY, dir_fd=self._proc))
            signal.pidfd_send_signal(handle, number)

    def not_stopped(self, table: list[Process]) -> list[Process]:
        # A vfork parent sleeps until its child runs, and only SIGKILL wakes it. Count it as stopped.
        vforked = {it.parent for it in table if it.never_executed and it.state in _STOPPED_STATES}
        return [
            it
            for it in table
            if self._thread_states(it) - _STOPPED_STATES - ({"D"} if it.pid in vforked else set())
        ]

    def _thread_states(self, process: Process) -> set[str]:
        states = {process.state}
        for thread in self._threads(process) if process.threads > 1 else ():
            with suppress(FileNotFoundError, ProcessLookupError):
                states.add(Process.parse(_read(f"{thread}/stat", self._proc)).state)
        return states

    def _live_thread(self, process: Process) -> str:
        threads = self._threads(process) if process.threads > 1 else []
        return threads[-1] if threads else str(process.pid)

    def _threads(self, process: Process) -> list[str]:
        with suppress(FileNotFoundError, ProcessLookupError):
            tasks = f"{process.pid}/task"
            return [f"{tasks}/{name}" for name in os.listdir(f"/proc/self/fd/{self._proc}/{tasks}")]
        return []


def set_soft_limit(first: int, kind: int, value: int | None) -> None:
    """Set a soft rlimit on every process in `first`'s PID namespace. None means the hard limit."""
    namespace = os.readlink(f"/proc/{first}/ns/pid")
    for pid in [first, *_pids()]:
        with suppress(OSError):
            if os.readlink(f"/proc/{pid}/ns/pid") == namespace:
                hard = resource.prlimit(pid, kind)[1]
                resource.prlimit(pid, kind, (hard if value is None else value, hard))


def _pids(proc: int | str = "/proc") -> list[int]:
    return [int(name) for name in os.listdir(proc) if name.isdigit()]


def _read(path: str, directory: int | None = None) -> bytes:
    if not (data := sys.read_kernel_file(path, directory)):
        raise ProcessLookupError(path)
    return data

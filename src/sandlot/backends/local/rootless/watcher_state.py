"""The state that the server and the watcher share for a running machine, in `watched/<machine>`.

order.json     its init process, and the limits to enforce
stopped.json   exists while its processes are stopped: why, and which were already stopped
shown/         its /sys/fs/cgroup, if it has no cgroup
verdict        why the watcher killed it
"""

import fcntl
import json
import os
import signal
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from sandlot.backends.local.processes import NamespaceProcesses
from sandlot.model.errors import SetupError

_VERSION = 1
_STOP_TIME_BUDGET = 0.005  # seconds that one call of `stop` may take
_PARENT_FIRST_PERIOD = 0.25  # for this long, a process is stopped only after its parent


class WatchSpec(NamedTuple):
    identity: str  # of the data directory
    pid: int
    born: str
    cpu: float | None = None  # each limit is None unless the watcher enforces it
    memory: int | None = None
    tasks: int | None = None

    def processes(self) -> AbstractContextManager[NamespaceProcesses]:
        return NamespaceProcesses.open(self.pid, self.born)


class WatcherState:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.fake_cgroup = directory / "shown"
        self.kill_reason_file = directory / "verdict"
        self._spec_file, self._stopped_file = directory / "order.json", directory / "stopped.json"

    def read_spec(self) -> WatchSpec | None:
        data = _load(self._spec_file)
        return WatchSpec(**data) if data else None

    def write_spec(self, spec: WatchSpec) -> None:
        _store(self._spec_file, spec._asdict())

    def write_cgroup_file(self, name: str, text: str) -> None:
        """Write the file in place, because the agent keeps it open."""
        fd = os.open(self.fake_cgroup / name, os.O_WRONLY | os.O_CREAT)
        try:
            os.fchmod(fd, 0o644)
            os.ftruncate(fd, os.write(fd, f"{text}\n".encode()))
        finally:
            os.close(fd)

    def record_oom_kill(self) -> None:
        kills = int((self.fake_cgroup / "memory.events").read_text().split()[1])
        self.write_cgroup_file("memory.events", f"oom_kill {kills + 1}")

    def stop_reasons(self) -> list[str]:
        return list(_load(self._stopped_file).get("reasons", ()))

    def stop(self, processes: NamespaceProcesses, reason: str | None) -> None:
        """Stop as many processes as the time budget allows. With no `reason`, only repeat an earlier stop.

        Parents are stopped first and continued last, so that no shell sees its job stop.
        """
        with self._locked():
            table = processes.all()
            if not (state := _load(self._stopped_file)):
                if not reason:
                    return
                spared = [(it.pid, it.started) for it in table if it.state in "Tt"]
                state = {"reasons": [], "spared": spared, "since": time.monotonic()}
            if reason and reason not in state["reasons"]:
                _store(self._stopped_file, state | {"reasons": [*state["reasons"], reason]})
            deadline = time.monotonic() + _STOP_TIME_BUDGET
            while running := processes.not_stopped(table):
                parents_first = time.monotonic() < state["since"] + _PARENT_FIRST_PERIOD
                parents = {it.pid for it in running} if parents_first else set()
                for process in running:
                    if process.parent not in parents:
                        processes.send_signal(process.pid, signal.SIGSTOP)
                if time.monotonic() > deadline:
                    return
                time.sleep(0.0002)
                table = processes.all()

    def release(self, processes: NamespaceProcesses, reason: str) -> None:
        with self._locked():
            if reason not in (state := _load(self._stopped_file)).get("reasons", ()):
                return
            state["reasons"].remove(reason)
            if state["reasons"]:
                _store(self._stopped_file, state)
                return
            for process in sorted(processes.all(), key=lambda it: (it.started, it.pid), reverse=True):
                if [process.pid, process.started] not in state["spared"]:
                    processes.send_signal(process.pid, signal.SIGCONT)
            self._stopped_file.unlink()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        fd = os.open(self.directory, os.O_RDONLY)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX)
            yield
        finally:
            fcntl.flock(fd, fcntl.LOCK_UN)  # a child that is being started may hold it open
            os.close(fd)


def _load(path: Path) -> dict[str, Any]:
    """Read a state file. Return {} if it is missing, or a host crash left it incomplete."""
    with suppress(FileNotFoundError, ValueError):
        data = dict(json.loads(path.read_bytes()))
        if data.pop("version") > _VERSION:
            raise SetupError(
                f"{path} is of a newer format. Stop the sandboxes with the Sandlot that wrote it."
            )
        return data
    return {}


def _store(path: Path, data: dict[str, Any]) -> None:
    (scratch := path.with_suffix(".new")).write_text(json.dumps({"version": _VERSION, **data}))
    scratch.rename(path)

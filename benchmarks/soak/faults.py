"""Injects faults, and records when each was active."""

import json
import math
import os
import random
import signal
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from uuid import UUID

from sandlot.backends.local.disks import filesystems
from tests.support import host
from tests.support.server import Server

_DISK_FULL_DURATION = 10  # seconds; long enough to include at least one server kill
_RECOVERY_TIME = 3  # seconds of uptime for the server to find the sandboxes whose disks failed


class Intervals(list[list[float]]):
    """The periods in which a fault was active, as [start, end] on the monotonic clock."""

    @contextmanager
    def record(self) -> Iterator[None]:
        self.append(interval := [time.monotonic(), math.inf])
        try:
            yield
        finally:
            interval[1] = time.monotonic()

    def active_since(self, since: float) -> bool:
        return any(end >= since for _, end in self)


class Faults:
    def __init__(self, server: Server, rng: random.Random) -> None:
        self.down, self.full = Intervals(), Intervals()
        self.agents_killed: list[tuple[UUID, float]] = []
        self._server = server
        self._rng = rng

    def kill_server(self) -> None:
        with self.down.record():
            self._server.restart()

    def fill_disk(self) -> None:
        with self.full.record():
            with host.full_disk(self._server.data_dir):
                time.sleep(_DISK_FULL_DURATION)
            uptime = 0.0
            while uptime < _RECOVERY_TIME:
                time.sleep(0.1)
                uptime += 0 if self.down.active_since(time.monotonic()) else 0.1

    def kill_agent(self, candidates: list[UUID]) -> None:
        if not candidates:
            return
        id, data = self._rng.choice(candidates), self._server.data_dir
        with suppress(OSError, TypeError, ValueError, sqlite3.Error):  # the sandbox is not running now
            with closing(sqlite3.connect(f"file:{data}/sandlot.db?mode=ro", uri=True)) as database:
                [(machine,)] = database.execute("SELECT machine FROM sandboxes WHERE id = ?", [id.hex])
            pid = json.loads((data / "local/machines" / machine / "run.json").read_text())["pid"]
            with filesystems.closing_fd(os.pidfd_open(pid)) as pidfd:
                if machine in Path(f"/proc/{pid}/cgroup").read_text():
                    self.agents_killed.append((id, time.monotonic()))
                    signal.pidfd_send_signal(pidfd, signal.SIGKILL)

    def agent_was_killed(self, id: UUID | None, since: float) -> bool:
        return any(victim == id and at >= since for victim, at in self.agents_killed)

"""A started machine: its cgroup, its agent, and the connection to that agent."""

import asyncio
import json
import os
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, nullcontext, suppress
from typing import Any

from sandlot.backends.agent_connection import AgentConnection
from sandlot.backends.guest import Guest
from sandlot.backends.local.cgroups.interface import ResourceControl
from sandlot.backends.local.machine_files import MachineFiles
from sandlot.backends.local.runtime import procfs
from sandlot.backends.local.socket_paths import short_socket_path
from sandlot.backends.local.syscalls import read_kernel_file
from sandlot.model.errors import SandboxFault
from sandlot.model.sandbox import Limits
from sandlot.model.usage import Usage

_FREEZE_TIMEOUT = 10  # seconds
_END_TIMEOUT = 300  # seconds; flushing a disk can be slow


class Container:
    def __init__(
        self, files: MachineFiles, cgroup: ResourceControl, kit: str, pid: int | None = None
    ) -> None:
        self.files = files
        self.cgroup = cgroup
        self.pid = pid
        self.address: str | None = None
        self.layer: str | None = None
        self.limits: Limits | None = None
        self.guest: Guest | None = None
        self.on_exit: Callable[[], None] | None = None
        self._kit = kit
        self._connection: AgentConnection | None = None
        self._freeze_lock = asyncio.Lock()

    def record(self) -> None:
        """Write run.json for the next server. It needs no fsync: nothing in it survives a reboot."""
        scratch = self.files.run_file.with_suffix(".new")
        scratch.write_text(json.dumps(self.run_state()))
        scratch.rename(self.files.run_file)

    def run_state(self) -> dict[str, Any]:
        state = {"cgroup": self.cgroup.directories, "kit": self._kit, "pid": self.pid}
        return state | {"address": self.address, "layer": self.layer}

    def listen(self) -> socket.socket:
        """Create the socket that the agent inherits. Its path is outside, so the workload cannot connect."""
        self.files.socket.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        try:
            with short_socket_path(self.files.socket) as address:
                listener.bind(address)
            listener.listen(1024)  # each restart of the server leaves a connection waiting on a paused agent
        except OSError:
            listener.close()
            raise
        return listener

    async def connect(self) -> AgentConnection:
        client = socket.socket(socket.AF_UNIX)
        try:
            client.setblocking(False)
            with short_socket_path(self.files.socket) as address:
                client.connect(address)
        except OSError:
            client.close()
            raise
        connection = AgentConnection(on_close=lambda: self.on_exit() if self.on_exit else None)
        await asyncio.get_running_loop().create_unix_connection(lambda: connection, sock=client)
        self._connection, self.guest = connection, Guest(connection)
        return connection

    async def disconnect(self) -> None:
        self.on_exit = None
        if self._connection:
            self._connection.close()
            await self._connection.closed.wait()

    def pin_cpus(self, cpus: list[int]) -> None:
        """Make the CPU count that programs see fit the limit. New commands inherit it from the agent."""
        assert self.pid
        os.sched_setaffinity(self.pid, cpus)
        online = ",".join(map(str, cpus)) + "\n"
        for path, text in (self.files.cpus, online), (self.files.cpuinfo, procfs.cpuinfo(cpus)):
            # Write in place, because this inode is bind-mounted. Sandboxes from earlier releases have no
            # cpuinfo.
            with suppress(FileNotFoundError), open(path, "r+") as file:
                file.write(text)
                file.truncate()

    async def freeze(self) -> None:
        async with self._freeze_lock:
            await self._freeze()

    async def thaw(self) -> None:
        async with self._freeze_lock:
            self.cgroup.freeze(False)

    @asynccontextmanager
    async def temporarily_frozen(self) -> AsyncIterator[None]:
        """Keep the container frozen for the block. A concurrent pause or resume waits until it ends."""
        async with self._freeze_lock:
            try:
                with suppress(FileNotFoundError):  # it has ended
                    if not self.cgroup.is_frozen():
                        self.files.frozen_marker.touch()
                        await self._freeze()
                yield
            finally:
                self.end_temporary_freeze()

    def end_temporary_freeze(self) -> None:
        """Undo `temporarily_frozen`, including one left by a crashed server."""
        if self.files.frozen_marker.exists():
            with suppress(FileNotFoundError):
                self.cgroup.freeze(False)
            self.files.frozen_marker.unlink(missing_ok=True)

    async def _freeze(self) -> None:
        async with (
            self.guest.timeouts_paused() if self.guest and not self.cgroup.is_frozen() else nullcontext()
        ):
            for delay in _backoff_delays(_FREEZE_TIMEOUT):
                self.cgroup.freeze(True)  # repeated, because v1 can miss a process that forks
                if self.cgroup.is_frozen():
                    return
                await asyncio.sleep(delay)
        self.cgroup.freeze(False)
        raise SandboxFault("a process in the sandbox could not be frozen, so it is still running. Try again.")

    def terminate(self) -> None:
        """Kill all processes, and block until the cgroup is removed and the disk is released."""
        for delay in _backoff_delays(_END_TIMEOUT):
            self.cgroup.kill()
            # Check the disk first: a crashed server's launch holds the disk before it creates the cgroup.
            if not self.files.disks.in_use(self.files.disk) and self.cgroup.remove():
                self.files.socket.unlink(missing_ok=True)
                self.files.frozen_marker.unlink(missing_ok=True)
                self.files.run_file.unlink(missing_ok=True)
                return
            time.sleep(delay)
        raise SandboxFault("the sandbox's processes could not be killed. See the host's kernel log.")

    def usage(self, disk_bytes: int = 0, network_pid: int | None = None) -> Usage:
        """Read usage. `network_pid` is a process in its network namespace, if the init process is not."""
        memory, cache = self.cgroup.memory()
        rows = map(bytes.split, read_kernel_file(f"/proc/{network_pid or self.pid}/net/dev").splitlines()[2:])
        links = [row for row in rows if row[0] != b"lo:"]
        return Usage(
            cpu_seconds=self.cgroup.cpu_seconds(),
            memory_bytes=memory,
            cache_bytes=cache,
            tasks=self.cgroup.task_count(),
            disk_bytes=disk_bytes,
            received_bytes=sum(int(row[1]) for row in links),
            sent_bytes=sum(int(row[9]) for row in links),
        )


def _backoff_delays(timeout: float) -> Iterator[float]:
    deadline = time.monotonic() + timeout
    delay = 0.0005
    while time.monotonic() < deadline:
        yield delay
        delay = min(delay * 1.5, 0.1)

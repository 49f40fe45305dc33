"""A started machine: its cgroup, its agent, and the link to that agent."""

import asyncio
import json
import os
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sandlot.backends.guest import Guest
from sandlot.backends.link import Link
from sandlot.backends.local import procfs
from sandlot.backends.local.confinement import Confinement
from sandlot.backends.local.syscalls import read_small
from sandlot.model.errors import SandboxFault
from sandlot.model.sandbox import Limits
from sandlot.model.usage import Usage

if TYPE_CHECKING:
    from sandlot.backends.local.layout import MachineFiles

_FREEZE_PATIENCE = 10  # seconds
_END_PATIENCE = 300  # writing out a disk can be slow


class Compute:
    def __init__(self, files: "MachineFiles", cgroup: Confinement, kit: str, pid: int | None = None) -> None:
        self.files = files
        self.cgroup = cgroup
        self.pid = pid
        self.address: str | None = None
        self.layer: str | None = None
        self.limits: Limits | None = None
        self.guest: Guest | None = None
        self.on_exit: Callable[[], None] | None = None
        self._kit = kit
        self._link: Link | None = None
        self._freezer = asyncio.Lock()

    def record(self) -> None:
        """For the next server. It needs no sync: nothing that it names survives the host."""
        scratch = self.files.run.with_suffix(".new")
        scratch.write_text(json.dumps(self.facts()))
        scratch.rename(self.files.run)

    def facts(self) -> dict[str, Any]:
        facts = {"cgroup": self.cgroup.directories, "kit": self._kit, "pid": self.pid}
        return facts | {"address": self.address, "layer": self.layer}

    def listen(self) -> socket.socket:
        """The socket that the agent inherits. Its name lies outside, so the workload cannot connect."""
        self.files.socket.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        try:
            with short(self.files.socket) as address:
                listener.bind(address)
            listener.listen(1024)  # each restart of the server leaves a connection waiting on a paused agent
        except OSError:
            listener.close()
            raise
        return listener

    async def connect(self) -> Link:
        client = socket.socket(socket.AF_UNIX)
        try:
            client.setblocking(False)
            with short(self.files.socket) as address:
                client.connect(address)
        except OSError:
            client.close()
            raise
        link = Link(on_close=lambda: self.on_exit() if self.on_exit else None)
        await asyncio.get_running_loop().create_unix_connection(lambda: link, sock=client)
        self._link, self.guest = link, Guest(link)
        return link

    async def disconnect(self) -> None:
        self.on_exit = None
        if self._link:
            self._link.close()
            await self._link.closed.wait()

    def confine(self, cpus: list[int]) -> None:
        """Make the CPU count that programs see fit the limit. New commands inherit it from the agent."""
        assert self.pid
        os.sched_setaffinity(self.pid, cpus)
        online = ",".join(map(str, cpus)) + "\n"
        for path, text in (self.files.cpus, online), (self.files.cpuinfo, procfs.cpuinfo(cpus)):
            # In place: the sandbox has this very inode mounted. One from an earlier release has no cpuinfo.
            with suppress(FileNotFoundError), open(path, "r+") as file:
                file.write(text)
                file.truncate()

    async def freeze(self) -> None:
        async with self._freezer:
            await self._freeze()

    async def thaw(self) -> None:
        async with self._freezer:
            self.cgroup.freeze(False)

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """Frozen for the block, whether paused or not. A pause or resume waits for its end."""
        async with self._freezer:
            try:
                with suppress(FileNotFoundError):  # it has ended
                    if not self.cgroup.is_frozen():
                        self.files.held.touch()
                        await self._freeze()
                yield
            finally:
                self.let_go()

    def let_go(self) -> None:
        """End a hold, which a server that died may have left."""
        if self.files.held.exists():
            with suppress(FileNotFoundError):
                self.cgroup.freeze(False)
            self.files.held.unlink(missing_ok=True)

    async def _freeze(self) -> None:
        async with (
            self.guest.clock_stopped() if self.guest and not self.cgroup.is_frozen() else nullcontext()
        ):
            for delay in _delays(_FREEZE_PATIENCE):
                self.cgroup.freeze(True)  # again each time: on v1 a process that forks can be missed
                if self.cgroup.is_frozen():
                    return
                await asyncio.sleep(delay)
        self.cgroup.freeze(False)
        raise SandboxFault("a process in the sandbox would not freeze, so it is still running. Try again.")

    def end(self) -> None:
        """Kill everything, and block until the cgroup is gone and the disk is let go."""
        for delay in _delays(_END_PATIENCE):
            self.cgroup.kill()
            # In this order: a launch that a dead server left holds the disk before it makes the cgroup.
            if not self.files.disks.in_use(self.files.disk) and self.cgroup.remove():
                self.files.socket.unlink(missing_ok=True)
                self.files.held.unlink(missing_ok=True)
                self.files.run.unlink(missing_ok=True)
                return
            time.sleep(delay)
        raise SandboxFault("the sandbox's processes would not end. See the host's kernel log.")

    def usage(self, disk_bytes: int = 0, networked: int | None = None) -> Usage:
        """`networked` is a process in its network namespace, if the first is not."""
        memory, cache = self.cgroup.memory()
        rows = map(bytes.split, read_small(f"/proc/{networked or self.pid}/net/dev").splitlines()[2:])
        links = [row for row in rows if row[0] != b"lo:"]
        return Usage(
            cpu_seconds=self.cgroup.cpu_seconds(),
            memory_bytes=memory,
            cache_bytes=cache,
            tasks=self.cgroup.tasks(),
            disk_bytes=disk_bytes,
            received_bytes=sum(int(row[1]) for row in links),
            sent_bytes=sum(int(row[9]) for row in links),
        )


def _delays(patience: float) -> Iterator[float]:
    deadline = time.monotonic() + patience
    delay = 0.0005
    while time.monotonic() < deadline:
        yield delay
        delay = min(delay * 1.5, 0.1)


@contextmanager
def short(path: Path) -> Iterator[str]:
    """A name for the path that fits the 108 bytes of a socket address."""
    directory = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)

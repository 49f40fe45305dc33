"""A started machine under gVisor, whose kernel is the sentry. It may be asleep: saved, with no process."""

import asyncio
import math
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from sandlot.backends.guest import Guest
from sandlot.backends.link import Link
from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.boot import Booter
from sandlot.backends.local.cgroups import Cgroup
from sandlot.backends.local.compute import Compute
from sandlot.backends.local.egress import Egress
from sandlot.backends.local.filesystems import closing
from sandlot.backends.local.gvisor import addresses, aids, connections
from sandlot.backends.local.gvisor.memories import Memory, Needs
from sandlot.backends.local.gvisor.pipes import Pipes
from sandlot.backends.local.gvisor.runsc import Runsc, Status
from sandlot.backends.local.launch import on_own_thread
from sandlot.backends.local.layout import Layout, MachineFiles
from sandlot.gateway.netlink import LOOPBACK, Netlink
from sandlot.model.errors import SandboxFault, SandlotError
from sandlot.model.network import Policy
from sandlot.model.sandbox import Limits
from sandlot.model.usage import Usage

_COUNT_PATIENCE = 1  # second
_ADDRESSES_KEPT = 16
_OVERHEAD_MB = 192  # for gVisor itself, and for what a workload takes before the agent next looks


@dataclass(frozen=True, slots=True)
class Site:
    """What all of one server's machines share."""

    layout: Layout
    booter: Booter
    egress: Egress


@dataclass(frozen=True, slots=True)
class _Count:
    tasks: Annotated[int, Field(ge=0, le=1 << 22)]


class Sentry(Compute):
    """`pid` is that of gVisor's file server, whose root is the sandbox's."""

    cgroup: Cgroup
    guest: Guest

    def __init__(self, site: Site, files: MachineFiles, cgroup: Cgroup, needs: Needs) -> None:
        super().__init__(files, cgroup, needs.kit)
        self.site = site
        self.name = files.directory.name
        self.needs = needs
        self.memory = Memory(files.directory)
        self.runsc = Runsc(site.layout.kits / needs.runtime, files.directory)
        self.kernel: int | None = None  # its process, unless it is asleep
        self.policy: tuple[Policy, bool] | None = None  # and whether it is privileged
        self._ending: int | None = None
        self._tasks = 1

    def facts(self) -> dict[str, Any]:
        return {**super().facts(), "needs": asdict(self.needs)}

    async def connect(self) -> Link:
        self._link = link = Link(on_close=lambda: self.on_exit() if self.on_exit else None)
        self._pipes, self.guest = Pipes(self.files.directory, link), Guest(link)
        return link

    async def disconnect(self) -> None:
        self.unwatch()
        await super().disconnect()

    def watch(self, status: Status) -> None:
        """Pipes that the server holds never close, so the link is closed when the kernel ends."""
        self.pid, self.kernel = status.files, status.kernel
        self._ending = os.pidfd_open(status.kernel)
        asyncio.get_running_loop().add_reader(self._ending, self.lose)

    def unwatch(self) -> None:
        if self._ending is not None:
            asyncio.get_running_loop().remove_reader(self._ending)
            os.close(self._ending)
            self._ending = None

    def lose(self) -> None:
        self.unwatch()
        assert self._link
        self._link.close()

    async def boot(self, limits: Limits) -> None:
        """From its saved memory if it has one. If that cannot be loaded, the machine stays asleep."""
        memory, egress = self.memory, self.site.egress
        saved = memory.saved.exists()
        try:
            await asyncio.to_thread(self.runsc.reset)
            if saved:
                await asyncio.to_thread(memory.move, memory.saved, memory.waking)
            self.needs = replace(self.needs, limits=limits)
            self.watch(await self._launch(limits, memory.waking if saved else None))
        except BaseException:
            egress.unplug(self.name)
            await self.halt()
            if saved and memory.waking.exists():
                await asyncio.to_thread(memory.move, memory.waking, memory.saved)
            raise
        await self.limit(limits)
        await asyncio.to_thread(memory.forget)

    async def limit(self, limits: Limits) -> None:
        self.needs = replace(self.needs, limits=limits)
        self._backstop(limits)
        self.record()
        cpus = min(math.ceil(limits.cpu), len(os.sched_getaffinity(0)))
        await self.guest.ask(
            "limit",
            memory_bytes=limits.memory_mb << 20,
            max_processes=limits.max_processes,
            cpus=cpus,
            shm_mb=limits.shm_size_mb,
        )

    async def apply_policy(self, policy: Policy, privileged: bool) -> None:
        self.policy = policy, privileged
        if self.kernel:
            await self.site.egress.connect(self.name, policy, privileged)

    async def freeze(self) -> None:
        if self.kernel:
            await super().freeze()

    async def thaw(self) -> None:
        if self.kernel:
            return await super().thaw()
        if not (self.guest.alive and self.needs.limits and self.memory.saved.exists()):
            raise SandboxFault("the sandbox's processes have ended. Stop and start it.")
        return await self.boot(self.needs.limits)

    async def figures(self) -> Usage:
        assert self.pid
        usage = self.usage(await self.files.disks.used(self.files.disk, self.pid), self.kernel)
        if not self.cgroup.is_frozen():
            with suppress(SandlotError, TimeoutError):
                async with asyncio.timeout(_COUNT_PATIENCE):
                    self._tasks = (await self.guest.ask("tasks", _Count)).tasks
        return replace(usage, tasks=self._tasks)

    async def halt(self) -> None:
        """End its processes, and keep whatever memory was saved."""
        self.unwatch()
        self.pid = self.kernel = self.address = None
        await asyncio.to_thread(super().end)

    def end(self) -> None:
        super().end()
        self.memory.forget()
        host.erase(self.runsc.state)

    async def _launch(self, limits: Limits, memory: Path | None) -> Status:
        site, former = self.site, self.needs.addresses[:_ADDRESSES_KEPT]
        extra = aids.files(site.booter.image(self.files))
        plan = await site.booter.plan(self.name, self, None, site.layout.kits / self.needs.kit, extra)

        def start(network: int, ends: list[int]) -> Status:
            connections.watch(network, [it for it in map(IPv4Address, former) if str(it) != self.address])
            return self.runsc.start(plan, network, self.cgroup, ends, memory)

        with closing(await on_own_thread(_make_network)) as network, self._pipes.far_ends() as ends:
            namespace = Path(f"/proc/{os.getpid()}/fd/{network}")
            preferred = addresses.preferred(map(IPv4Address, former))
            self.address = await site.egress.plug(self.name, namespace, preferred=preferred)
            self.needs = replace(self.needs, addresses=list(dict.fromkeys([self.address, *former])))
            self.record()
            if self.policy:
                await site.egress.connect(self.name, *self.policy)
            self.cgroup.make()
            self._backstop(limits)
            async with site.booter.launching:
                return await on_own_thread(lambda: start(network, ends))

    def _backstop(self, limits: Limits) -> None:
        """The host counts gVisor's threads, of which it has many for each of the workload's."""
        more = _OVERHEAD_MB + limits.memory_mb // 8
        high = limits.memory_high_mb and limits.memory_high_mb + _OVERHEAD_MB // 8
        tasks = min(1024 + 16 * limits.max_processes, 4_000_000)
        self.cgroup.limit(Limits(limits.cpu, limits.memory_mb + more, tasks, high))


def _make_network() -> int:
    sys.unshare(sys.CLONE_NEWNET)
    if (ipv6 := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        ipv6.write_text("1")
    with Netlink() as kernel:
        kernel.set_up(LOOPBACK)
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

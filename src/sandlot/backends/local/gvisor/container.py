"""A started gVisor machine. A hibernated machine has saved memory and no processes."""

import asyncio
import math
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from sandlot.backends.agent_connection import AgentConnection
from sandlot.backends.guest import Guest
from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.cgroups.cgroup import Cgroup
from sandlot.backends.local.disks.filesystems import closing_fd
from sandlot.backends.local.gvisor import addresses, compat_layer, connections
from sandlot.backends.local.gvisor.pipes import PipeTransport
from sandlot.backends.local.gvisor.runsc import Runsc, RunscStatus
from sandlot.backends.local.gvisor.saved_memory import RestoreRequirements, SavedMemory
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.machine_files import MachineFiles
from sandlot.backends.local.network.egress import Egress
from sandlot.backends.local.runtime.boot import Booter
from sandlot.backends.local.runtime.container import Container
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.gateway.netlink import LOOPBACK, Netlink
from sandlot.model.errors import SandboxFault, SandlotError
from sandlot.model.network import Policy
from sandlot.model.sandbox import Limits
from sandlot.model.usage import Usage

_COUNT_TIMEOUT = 1  # second
_MAX_FORMER_ADDRESSES = 16
_OVERHEAD_MB = 192  # for gVisor itself, and for allocations between the agent's polls


@dataclass(frozen=True, slots=True)
class SharedServices:
    """The services that all gVisor machines of a server share."""

    layout: Layout
    booter: Booter
    egress: Egress


@dataclass(frozen=True, slots=True)
class _TasksReply:
    tasks: Annotated[int, Field(ge=0, le=1 << 22)]


class GvisorContainer(Container):
    """A gVisor container. `pid` is the gofer (file server), whose root is the sandbox's root."""

    cgroup: Cgroup
    guest: Guest

    def __init__(
        self, services: SharedServices, files: MachineFiles, cgroup: Cgroup, requirements: RestoreRequirements
    ) -> None:
        super().__init__(files, cgroup, requirements.kit)
        self.services = services
        self.name = files.directory.name
        self.requirements = requirements
        self.memory = SavedMemory(files.directory)
        self.runsc = Runsc(services.layout.kits / requirements.runtime, files.directory)
        self.kernel_pid: int | None = None  # the sentry's PID; None while hibernated
        self.policy: tuple[Policy, bool] | None = None  # the policy, and whether it is privileged
        self._kernel_pidfd: int | None = None
        self._tasks = 1

    def run_state(self) -> dict[str, Any]:
        return {**super().run_state(), "needs": asdict(self.requirements)}

    async def connect(self) -> AgentConnection:
        self._connection = connection = AgentConnection(
            on_close=lambda: self.on_exit() if self.on_exit else None
        )
        self._pipes, self.guest = PipeTransport(self.files.directory, connection), Guest(connection)
        return connection

    async def disconnect(self) -> None:
        self.unwatch_exit()
        await super().disconnect()

    def watch_exit(self, status: RunscStatus) -> None:
        """Close the connection when the sentry exits. The server holds both pipe ends, so it sees no EOF."""
        self.pid, self.kernel_pid = status.files, status.kernel
        self._kernel_pidfd = os.pidfd_open(status.kernel)
        asyncio.get_running_loop().add_reader(self._kernel_pidfd, self.mark_exited)

    def unwatch_exit(self) -> None:
        if self._kernel_pidfd is not None:
            asyncio.get_running_loop().remove_reader(self._kernel_pidfd)
            os.close(self._kernel_pidfd)
            self._kernel_pidfd = None

    def mark_exited(self) -> None:
        self.unwatch_exit()
        assert self._connection
        self._connection.close()

    async def boot(self, limits: Limits) -> None:
        """Boot, or restore saved memory if there is any. If a restore fails, the memory stays saved."""
        memory, egress = self.memory, self.services.egress
        saved = memory.saved.exists()
        try:
            await asyncio.to_thread(self.runsc.reset)
            if saved:
                await asyncio.to_thread(memory.move, memory.saved, memory.restoring)
            self.requirements = replace(self.requirements, limits=limits)
            self.watch_exit(await self._launch(limits, memory.restoring if saved else None))
        except BaseException:
            egress.detach_network(self.name)
            await self.kill_processes()
            if saved and memory.restoring.exists():
                await asyncio.to_thread(memory.move, memory.restoring, memory.saved)
            raise
        await self.set_limits(limits)
        await asyncio.to_thread(memory.delete)

    async def set_limits(self, limits: Limits) -> None:
        self.requirements = replace(self.requirements, limits=limits)
        self._set_host_limits(limits)
        self.record()
        cpus = min(math.ceil(limits.cpu), len(os.sched_getaffinity(0)))
        await self.guest.request(
            "limit",
            memory_bytes=limits.memory_mb << 20,
            max_processes=limits.max_processes,
            cpus=cpus,
            shm_mb=limits.shm_size_mb,
        )

    async def apply_policy(self, policy: Policy, privileged: bool) -> None:
        self.policy = policy, privileged
        if self.kernel_pid:
            await self.services.egress.connect(self.name, policy, privileged)

    async def freeze(self) -> None:
        if self.kernel_pid:
            await super().freeze()

    async def thaw(self) -> None:
        if self.kernel_pid:
            return await super().thaw()
        if not (self.guest.alive and self.requirements.limits and self.memory.saved.exists()):
            raise SandboxFault("the sandbox's processes have ended. Stop and start it.")
        return await self.boot(self.requirements.limits)

    async def read_usage(self) -> Usage:
        assert self.pid
        usage = self.usage(await self.files.disks.used_bytes(self.files.disk, self.pid), self.kernel_pid)
        if not self.cgroup.is_frozen():
            with suppress(SandlotError, TimeoutError):
                async with asyncio.timeout(_COUNT_TIMEOUT):
                    self._tasks = (await self.guest.request("tasks", _TasksReply)).tasks
        return replace(usage, tasks=self._tasks)

    async def kill_processes(self) -> None:
        """Kill the processes, but keep any saved memory."""
        self.unwatch_exit()
        self.pid = self.kernel_pid = self.address = None
        await asyncio.to_thread(super().terminate)

    def terminate(self) -> None:
        super().terminate()
        self.memory.delete()
        host.remove_tree(self.runsc.state)

    async def _launch(self, limits: Limits, memory: Path | None) -> RunscStatus:
        services, former = self.services, self.requirements.addresses[:_MAX_FORMER_ADDRESSES]
        extra = compat_layer.layer_files(services.booter.image_rootfs(self.files))
        plan = await services.booter.make_plan(
            self.name, self, None, services.layout.kits / self.requirements.kit, extra
        )

        def start(network: int, agent_fds: list[int]) -> RunscStatus:
            connections.start_tracking(
                network, [it for it in map(IPv4Address, former) if str(it) != self.address]
            )
            return self.runsc.start(plan, network, self.cgroup, agent_fds, memory)

        with (
            closing_fd(await run_in_new_thread(_make_network_namespace)) as network,
            self._pipes.agent_fds() as agent_fds,
        ):
            namespace = Path(f"/proc/{os.getpid()}/fd/{network}")
            preferred = addresses.preferred_addresses(map(IPv4Address, former))
            self.address = await services.egress.attach_network(self.name, namespace, preferred=preferred)
            self.requirements = replace(
                self.requirements, addresses=list(dict.fromkeys([self.address, *former]))
            )
            self.record()
            if self.policy:
                await services.egress.connect(self.name, *self.policy)
            self.cgroup.make()
            self._set_host_limits(limits)
            async with services.booter.launch_semaphore:
                return await run_in_new_thread(lambda: start(network, agent_fds))

    def _set_host_limits(self, limits: Limits) -> None:
        """Set higher limits on the host, which also counts gVisor's own memory and many threads."""
        overhead_mb = _OVERHEAD_MB + limits.memory_mb // 8
        high = limits.memory_high_mb and limits.memory_high_mb + _OVERHEAD_MB // 8
        tasks = min(1024 + 16 * limits.max_processes, 4_000_000)
        self.cgroup.limit(Limits(limits.cpu, limits.memory_mb + overhead_mb, tasks, high))


def _make_network_namespace() -> int:
    sys.unshare(sys.CLONE_NEWNET)
    if (ipv6 := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        ipv6.write_text("1")
    with Netlink() as kernel:
        kernel.set_link_up(LOOPBACK)
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

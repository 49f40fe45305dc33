"""Adopts the machines that a previous server left."""

import asyncio
import logging
from contextlib import suppress

from sandlot.backends.local.cgroups.interface import ResourceControlFactory
from sandlot.backends.local.gvisor.machines import GvisorMachines
from sandlot.backends.local.machine_files import MachineFiles, read_json
from sandlot.backends.local.network.egress import Egress
from sandlot.backends.local.runtime.container import Container
from sandlot.model.sandbox import State

log = logging.getLogger(__name__)


class MachineAdopter:
    def __init__(
        self, resource_factory: ResourceControlFactory, egress: Egress, gvisor: GvisorMachines
    ) -> None:
        self._resource_factory = resource_factory
        self._egress = egress
        self._gvisor = gvisor

    async def adopt(self, files: MachineFiles) -> tuple[State, Container | None]:
        """Reconnect to a machine's container. If that fails, kill what remains of the container."""
        name = files.directory.name
        if self._gvisor.uses_gvisor(name) and (gvisor_container := await self._gvisor.adopt(name)):
            return _running_or_paused(
                gvisor_container
            ) if gvisor_container.kernel_pid else State.PAUSED, gvisor_container
        if container := self.load_container(files):
            if container.pid and container.cgroup.contains_pid(container.pid):
                with suppress(OSError):
                    await container.connect()
                    await self._reattach_network(name, container, container.pid)
                    container.end_temporary_freeze()
                    return _running_or_paused(container), container
            await asyncio.to_thread(container.terminate)
        return State.STOPPED, None

    def load_container(self, files: MachineFiles) -> Container | None:
        run = read_json(files.run_file)
        if not run or not (cgroup := self._resource_factory.from_run_state(files.directory, run)):
            return None
        container = Container(files, cgroup, run["kit"], run["pid"])
        container.address, container.layer = run.get("address"), run.get("layer")
        return container

    async def _reattach_network(self, name: str, container: Container, pid: int) -> None:
        try:
            container.address = await self._egress.adopt(name, pid, container.address)
        except OSError as error:  # keep the processes running, even without a network
            log.error("the machine %s has no network until it is started again: %s", name, error)
            container.address = None  # another machine may get the address
        with suppress(OSError):
            container.record()


def _running_or_paused(container: Container) -> State:
    if container.cgroup.is_frozen():
        return State.PAUSED
    container.cgroup.freeze(False)  # a pause may have been interrupted
    return State.RUNNING

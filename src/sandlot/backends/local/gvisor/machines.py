"""Tracks which machines use gVisor, and creates or adopts their containers."""

import asyncio
import logging
import time
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local.cgroups.cgroup import Cgroup
from sandlot.backends.local.cgroups.cgroup_tree import CgroupTree
from sandlot.backends.local.cgroups.interface import ResourceControlFactory
from sandlot.backends.local.gvisor import runsc
from sandlot.backends.local.gvisor.container import GvisorContainer, SharedServices
from sandlot.backends.local.gvisor.saved_memory import RestoreRequirements, SavedMemory, parse_requirements
from sandlot.backends.local.machine_files import MachineFiles, read_json
from sandlot.model.errors import SandboxFault, SetupError, Unsupported
from sandlot.model.sandbox import Image

log = logging.getLogger(__name__)

_ORPHANED_COMMAND_TIMEOUT = 120  # seconds to wait for a crashed server's start or checkpoint
_NEEDS_ROOT_MESSAGE = "gVisor needs a server that runs as root, with cgroups and loop devices."


class GvisorMachines:
    def __init__(
        self, runtime: str, services: SharedServices, resource_factory: ResourceControlFactory, kit: Path
    ) -> None:
        self.is_default = runsc.is_runsc(runtime)
        self._program = runtime if self.is_default else runsc.NAME
        self._services = services
        self._layout = services.layout
        self._resource_factory = resource_factory
        self._kit = kit
        # A machine created for gVisor keeps using it, even if the server's runtime changes.
        self._marked = {path.parent.name for path in self._layout.machines.glob("*/gvisor")}
        if self.is_default and not isinstance(resource_factory, CgroupTree):
            raise SetupError(f"{_NEEDS_ROOT_MESSAGE} Set runtime to runc.")

    def check_available(self) -> None:
        if not isinstance(self._resource_factory, CgroupTree):
            raise Unsupported(_NEEDS_ROOT_MESSAGE, field="runtime")
        try:
            host.find_program(self._program)
        except SetupError as error:
            raise Unsupported(f"on the server, {error.message}", field="runtime") from None

    def uses_gvisor(self, machine: str, image: Image | None = None) -> bool:
        return self.is_default or machine in self._marked or bool(image and runsc.is_runsc(image.runtime))

    def mark(self, files: MachineFiles, image: Image | None = None) -> None:
        """Write the gVisor marker if the machine is to run under gVisor."""
        if self.uses_gvisor(files.directory.name, image) or SavedMemory(files.directory).saved.exists():
            files.gvisor_marker.touch()
            self._marked.add(files.directory.name)

    def forget(self, machine: str) -> None:
        self._marked.discard(machine)

    async def delete_saved_memory(self, machine: str) -> None:
        if machine in self._marked:
            await asyncio.to_thread(SavedMemory(self._layout.machine(machine).directory).delete)

    async def make_container(self, machine: str) -> GvisorContainer:
        """Return a container that is hibernated or not yet booted."""
        self.mark(files := self._layout.machine(machine))
        if (memory := SavedMemory(files.directory)).saved.exists():
            requirements = memory.read_requirements()
        else:
            self.check_available()
            build = await asyncio.to_thread(
                runsc.pin_binary, host.find_program(self._program), self._layout.kits
            )
            requirements = RestoreRequirements(self._kit.name, build.name, [])
        if not isinstance(cgroup := self._resource_factory.allocate(machine)[0], Cgroup):
            raise Unsupported(_NEEDS_ROOT_MESSAGE)
        await (container := GvisorContainer(self._services, files, cgroup, requirements)).connect()
        return container

    async def adopt(self, machine: str) -> GvisorContainer | None:
        """Adopt a running or hibernated gVisor machine. Otherwise clean up its gVisor state."""
        files = self._layout.machine(machine)
        run, memory = read_json(files.run_file), SavedMemory(files.directory)
        if "needs" in run and isinstance(
            cgroup := self._resource_factory.from_run_state(files.directory, run), Cgroup
        ):
            container = GvisorContainer(self._services, files, cgroup, parse_requirements(run["needs"]))
            container.address, container.layer = run["address"], run["layer"]
            await container.connect()
            try:
                if await self._reattach(container):
                    return container
            except (OSError, SandboxFault) as error:
                log.error("the machine %s has lost its processes: %s", machine, error)
            await container.disconnect()
            await container.kill_processes()
        if memory.checkpoint_succeeded():
            await asyncio.to_thread(memory.commit, files)
        if memory.restoring.exists() and runsc.Runsc(Path(), files.directory).never_started():
            await asyncio.to_thread(memory.move, memory.restoring, memory.saved)
        if memory.saved.exists():
            try:
                return await self.make_container(machine)
            except (SandboxFault, Unsupported) as error:
                raise SetupError(
                    f"the machine {machine} has hibernated, and cannot be restored here: {error}"
                ) from None
        if any(files.directory.glob("memory.*")):
            await asyncio.to_thread(memory.delete)
        return None

    async def _reattach(self, container: GvisorContainer) -> bool:
        memory, deadline = container.memory, time.monotonic() + _ORPHANED_COMMAND_TIMEOUT
        while time.monotonic() < deadline and await asyncio.to_thread(container.runsc.has_running_command):
            await asyncio.sleep(0.05)
        if memory.exit_code_file.exists():
            return False
        status = container.runsc.status()
        if not (
            status and status.state in ("running", "paused") and container.cgroup.contains_pid(status.kernel)
        ):
            return False
        if status.state == "paused":
            await asyncio.to_thread(container.runsc.run_command, "resume")
        container.watch_exit(status)
        await asyncio.to_thread(memory.delete)
        with suppress(OSError):
            container.record()
        if not (container.address and self._services.egress.adopt_address(container.name, container.address)):
            log.error("the machine %s has no network until it is started or resumed again", container.name)
            container.address = None
        return True

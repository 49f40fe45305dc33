"""The local backend: each machine is a directory, and runs as an OCI container."""

import asyncio
import json
import logging
import os
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from sandlot.backends.guest import Guest
from sandlot.backends.interface import Backend, Capability, MachineStatus, OnRefusal
from sandlot.backends.local import host
from sandlot.backends.local.adoption import MachineAdopter
from sandlot.backends.local.cgroups import cgroup_tree, enforcement
from sandlot.backends.local.cgroups.interface import ResourceControlFactory
from sandlot.backends.local.diagnostics import doctor
from sandlot.backends.local.disks.directory_driver import DirectoryDiskDriver
from sandlot.backends.local.disks.snapshots import LocalSnapshots
from sandlot.backends.local.disks.volumes import LocalVolumes
from sandlot.backends.local.gvisor import checkpoint, runsc
from sandlot.backends.local.gvisor.container import GvisorContainer, SharedServices
from sandlot.backends.local.gvisor.machines import GvisorMachines
from sandlot.backends.local.images import build_proxy
from sandlot.backends.local.images.store import LocalImages
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.machine_files import MachineFiles
from sandlot.backends.local.network import mirrors
from sandlot.backends.local.network.egress import Egress
from sandlot.backends.local.rootless.watched_limits import WatchedFactory
from sandlot.backends.local.rootless.watcher_process import WatcherProcess
from sandlot.backends.local.runtime import counters
from sandlot.backends.local.runtime.boot import Booter
from sandlot.backends.local.runtime.container import Container
from sandlot.backends.local.step_errors import translate_os_errors
from sandlot.backends.local.syscalls import read_kernel_file
from sandlot.gateway.certificate_authority import CertificateAuthority
from sandlot.model.errors import NotRunning, SandboxFault, SandlotError, Unsupported
from sandlot.model.network import Policy
from sandlot.model.sandbox import Diagnostic, Image, Limits
from sandlot.model.usage import Counters, Headroom, Usage
from sandlot.settings.durable import fsync_path
from sandlot.settings.schema import Settings

log = logging.getLogger(__name__)


class LocalBackend(Backend):
    snapshots: LocalSnapshots
    volumes: LocalVolumes

    def __init__(self, settings: Settings) -> None:
        self.isolation = os.path.basename(settings.runtime)
        self.capabilities = frozenset(Capability) - (
            set() if cgroup_tree.is_v2() else {Capability.MEMORY_HIGH}
        )
        self._settings = settings
        self._running: dict[str, Container] = {}
        self._cleanup_executor = ThreadPoolExecutor(2, "machine-cleanup")
        self._watcher: WatcherProcess | None = None

    def check_runtime(self, runtime: str) -> None:
        if runtime == runsc.NAME:
            self._gvisor.check_available()
        elif runtime != self.isolation:
            choices = " or ".join(dict.fromkeys([self.isolation, runsc.NAME]))
            raise Unsupported(f"on this server runtime can be {choices}.", field="runtime")

    def get_isolation(self, machine: str, image: Image) -> str:
        container = self._running.get(machine)
        if isinstance(container, GvisorContainer) if container else self._gvisor.uses_gvisor(machine, image):
            return runsc.NAME
        # The machine was started before the runtime setting changed.
        return "runc" if self._gvisor.is_default else self.isolation

    def saves_memory(self, machine: str) -> bool:
        return isinstance(self._running.get(machine), GvisorContainer)

    async def hibernate(self, machine: str) -> None:
        if not isinstance(gvisor_container := self._get_container(machine), GvisorContainer):
            return await super().hibernate(machine)
        with translate_os_errors("hibernate the sandbox"):
            return await checkpoint.hibernate(gvisor_container)

    async def open(self, on_exit: Callable[[str], None]) -> dict[str, MachineStatus]:
        self._on_exit = on_exit
        await asyncio.to_thread(self._prepare)
        await self._egress.open()
        if self.watched_limits:
            self._watcher = WatcherProcess(self._layout)
            self._watcher.start()
        found = {}
        for name in os.listdir(self._layout.machines):
            state, container = await self._adopter.adopt(files := self._layout.machine(name))
            found[name] = MachineStatus(state, files.spare_marker.exists())
            if container:
                self._track(name, container)
        await asyncio.to_thread(self._layout.collect_garbage, {self._kit})
        for directory in self._layout.trash.iterdir():
            self._cleanup_executor.submit(self._remove_machine, self._layout.files(directory))
        return found

    async def open_network(self, authority: bytes, on_refusal: OnRefusal) -> None:
        settings = self._settings
        self._booter.ca_certificates = (
            settings.proxy.ca.encode() + CertificateAuthority(authority).certificate()
        )
        config = {
            "open": [*settings.egress_open, *self._mirrors.egress_rules()],
            "deny": settings.egress_deny,
            "max_connections": settings.egress_max_connections,
            "authority": authority.hex(),
            "proxy": asdict(settings.proxy),
        }
        await self._egress.start(config, on_refusal)

    async def connect(self, machine: str, policy: Policy, *, privileged: bool) -> None:
        if isinstance(container := self._get_container(machine), GvisorContainer):
            await container.apply_policy(policy, privileged)
        else:
            await self._egress.connect(machine, policy, privileged)

    async def close(self) -> None:
        for container in self._running.values():
            await container.disconnect()
        if self._watcher:
            await self._watcher.close(needed=bool(self._running))
        self._running.clear()
        await self._egress.close()
        await asyncio.to_thread(self._cleanup_executor.shutdown)
        self._resource_factory.prune()

    async def create(self, machine: str, image: Image, disk_mb: int, snapshot: str | None = None) -> None:
        with translate_os_errors("create the sandbox's disk"):
            await asyncio.to_thread(self._create, self._layout.machine(machine), image, disk_mb, snapshot)

    async def keep(self, machine: str) -> None:
        self._layout.machine(machine).spare_marker.unlink(missing_ok=True)

    async def start(self, machine: str, limits: Limits) -> None:
        self.check_limits(limits)
        self._resource_factory.prewarm()
        cgroup, cgroup_path = self._resource_factory.allocate(machine)
        container = Container(self._layout.machine(machine), cgroup, self._kit.name)
        try:
            with translate_os_errors("start the sandbox"):
                if self._gvisor.uses_gvisor(machine):
                    container = gvisor_container = await self._gvisor.make_container(machine)
                    await gvisor_container.boot(limits)
                else:
                    await self._booter.boot(machine, container, cgroup_path, limits)
        except BaseException:
            self._egress.detach_network(machine)
            await container.disconnect()
            await asyncio.to_thread(container.terminate)
            raise
        self._track(machine, container)

    async def set_limits(self, machine: str, limits: Limits) -> None:
        self.check_limits(limits)
        with translate_os_errors("set the sandbox's limits"):
            if isinstance(container := self._get_container(machine), GvisorContainer):
                await container.set_limits(limits)
            else:
                await self._booter.set_limits(container, limits)

    async def pause(self, machine: str) -> None:
        with translate_os_errors("pause the sandbox"):
            await self._get_container(machine).freeze()

    async def resume(self, machine: str) -> None:
        with translate_os_errors("resume the sandbox"):
            await self._get_container(machine).thaw()

    async def stop(self, machine: str, grace: float) -> None:
        container = self._running.get(machine)
        if not container:
            await self._gvisor.delete_saved_memory(machine)  # left by a restore that was never started
            return
        container.on_exit = None
        with translate_os_errors("stop the sandbox"):
            if container.guest and grace:
                with suppress(FileNotFoundError, SandboxFault):  # it has exited, or cannot be resumed
                    await container.thaw()
                    await container.guest.shut_down(grace)
            await container.disconnect()
            await asyncio.to_thread(container.terminate)
        del self._running[machine]
        self._egress.detach_network(machine)

    async def delete(self, machine: str) -> int:
        files, trashed = self._layout.machine(machine), self._layout.files(self._layout.trash / machine)
        # Unflushed writes are visible only from inside the container.
        freed = max(
            await self._layout.disks.allocated_bytes(files.disk), (await self.usage(machine)).disk_bytes
        )
        with translate_os_errors("delete the sandbox"):
            self._gvisor.forget(machine)
            if container := self._running.pop(machine, None):
                self._egress.detach_network(machine)
                await container.disconnect()
                container.cgroup.kill()
            with suppress(FileNotFoundError):
                files.directory.rename(trashed.directory)
                self._cleanup_executor.submit(self._remove_machine, trashed)
        return freed

    def guest(self, machine: str) -> Guest:
        guest = self._get_container(machine).guest
        assert guest
        return guest

    async def usage(self, machine: str) -> Usage:
        disks = self._layout.disks
        if (container := self._running.get(machine)) and container.pid:
            with suppress(OSError):  # it has just exited
                if isinstance(container, GvisorContainer):
                    return await container.read_usage()
                return container.usage(await disks.used_bytes(container.files.disk, container.pid))
        return Usage(disk_bytes=await disks.allocated_bytes(self._layout.machine(machine).disk))

    async def counters(self, machine: str) -> Counters:
        container = self._running.get(machine)
        return (
            await asyncio.to_thread(counters.read, container) if container and container.pid else Counters()
        )

    def headroom(self) -> Headroom:
        total, _, available = (
            int(size) << 10 for size in read_kernel_file("/proc/meminfo").split(None, 9)[1:9:3]
        )
        share = available / total
        own, memory_limit = self._resource_factory.own, self._resource_factory.memory_limit
        if own and memory_limit and memory_limit < total:  # the server itself is in a container
            share = min(share, 1 - own.memory()[0] / memory_limit)
        return Headroom(round(100 * share, 1), shutil.disk_usage(self._layout.machines).free >> 20)

    async def flush(self, machine: str, volumes: Sequence[str] = ()) -> bool:
        disks = self._layout.disks
        used = [
            self._layout.machine(machine).disk,
            *(self._layout.volumes / it / disks.name for it in volumes),
        ]
        with translate_os_errors("flush the sandbox's disk"):
            return all([await asyncio.to_thread(disks.flush, disk) for disk in used])

    def exit_reason(self, machine: str) -> Diagnostic | None:
        if (container := self._running.get(machine)) and (reason := container.cgroup.kill_reason()):
            advice = "Start it again and free some space, or use a larger sandbox."
            return Diagnostic("limit_passed", f"the sandbox was stopped because {reason}.", advice)
        return None

    def _prepare(self) -> None:
        settings = self._settings
        doctor.require_supported_host(settings)
        runtime = host.find_program(settings.runtime)
        self._layout = layout = Layout(settings.data_dir / "local")
        self._resource_factory = self._make_resource_factory(layout)
        with build_proxy.using(settings):
            base, self._kit = layout.ensure_base(settings.cache_dir, settings.base_image)
        self.images = LocalImages(settings, layout, base)
        self.snapshots = LocalSnapshots(layout, self._running)
        self.volumes = LocalVolumes(layout, self._running)
        self.snapshots.recover()
        self.volumes.recover()
        self._mirrors = (
            mirrors.find(os.environ, Path.home()) if settings.egress_mirrors else mirrors.Mirrors()
        )
        self._egress = Egress(layout)
        self._booter = Booter(runtime, layout, self._kit, self._egress, self._mirrors, self._cleanup_executor)
        self._gvisor = GvisorMachines(
            runtime, SharedServices(layout, self._booter, self._egress), self._resource_factory, self._kit
        )
        self._adopter = MachineAdopter(self._resource_factory, self._egress, self._gvisor)

    def _make_resource_factory(self, layout: Layout) -> ResourceControlFactory:
        found = enforcement.detect(isinstance(layout.disks, DirectoryDiskDriver))
        self.watched_limits = tuple(found.watched)
        for limit in self.watched_limits:
            log.warning(
                "the kernel does not enforce %s here, so %s", limit, enforcement.FALLBACK_DESCRIPTIONS[limit]
            )
        cgroups = cgroup_tree.CgroupTree(layout.cgroup_name) if found.cgroups else None
        if not cgroups:
            self.capabilities -= {Capability.MEMORY_HIGH}
        if cgroups and not self.watched_limits:
            return cgroups
        return WatchedFactory(layout, cgroups, self._settings.max_processes)

    def _create(self, files: MachineFiles, image: Image, disk_mb: int, snapshot: str | None) -> None:
        files.directory.mkdir(mode=0o700)
        files.spare_marker.touch()
        files.metadata.write_text(json.dumps({"image": image.digest}))
        if snapshot:
            self.snapshots.copy_to(snapshot, files.disk, memory=True)
        else:
            files.disks.make(files.disk, disk_mb)
        self._gvisor.mark(files, image)
        files.disks.sync(files.disk)
        for path in files.metadata, files.directory, self._layout.machines:
            fsync_path(path)

    def _track(self, machine: str, container: Container) -> None:
        self._running[machine] = container
        container.on_exit = lambda: self._on_exit(machine)
        if not self.guest(machine).alive:
            self._on_exit(machine)

    def _get_container(self, machine: str) -> Container:
        if machine not in self._running:
            raise NotRunning("the sandbox is not running. Start it first.")
        return self._running[machine]

    def _remove_machine(self, files: MachineFiles) -> None:
        try:
            if container := self._adopter.load_container(files):
                container.terminate()
            files.disks.remove(files.disk)
            shutil.rmtree(files.directory)
        except (OSError, SandlotError):
            log.exception("could not delete %s; the next start tries again", files.directory)

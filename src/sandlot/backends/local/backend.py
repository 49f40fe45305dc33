"""The local backend: machines as directories, compute as OCI containers."""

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
from sandlot.backends.interface import Backend, Capability, Found, OnRefusal
from sandlot.backends.local import build_proxy, cgroup_tree, counters, doctor, enforcement, host, mirrors
from sandlot.backends.local.adoption import Adoption
from sandlot.backends.local.boot import Booter
from sandlot.backends.local.compute import Compute
from sandlot.backends.local.confinement import Confiner
from sandlot.backends.local.disk_directories import DiskDirectories
from sandlot.backends.local.egress import Egress
from sandlot.backends.local.gvisor import runsc, saving
from sandlot.backends.local.gvisor.machines import Gvisor
from sandlot.backends.local.gvisor.sentry import Sentry, Site
from sandlot.backends.local.images import LocalImages
from sandlot.backends.local.layout import Layout, MachineFiles
from sandlot.backends.local.snapshots import LocalSnapshots
from sandlot.backends.local.steps import step
from sandlot.backends.local.syscalls import read_small
from sandlot.backends.local.volumes import LocalVolumes
from sandlot.backends.local.watched import Watching
from sandlot.backends.local.watcher_process import WatcherProcess
from sandlot.gateway.authority import Authority
from sandlot.model.errors import NotRunning, SandboxFault, SandlotError, Unsupported
from sandlot.model.network import Policy
from sandlot.model.sandbox import Diagnostic, Image, Limits
from sandlot.model.usage import Counters, Headroom, Usage
from sandlot.settings.durable import sync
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
        self._running: dict[str, Compute] = {}
        self._sweeper = ThreadPoolExecutor(2, "sweeper")
        self._watcher: WatcherProcess | None = None

    def check_runtime(self, runtime: str) -> None:
        if runtime == runsc.NAME:
            self._gvisor.check()
        elif runtime != self.isolation:
            choices = " or ".join(dict.fromkeys([self.isolation, runsc.NAME]))
            raise Unsupported(f"on this server runtime can be {choices}.", field="runtime")

    def isolation_of(self, machine: str, image: Image) -> str:
        compute = self._running.get(machine)
        if isinstance(compute, Sentry) if compute else self._gvisor.runs(machine, image):
            return runsc.NAME
        return "runc" if self._gvisor.for_all else self.isolation  # as started under an earlier setting

    def saves_memory(self, machine: str) -> bool:
        return isinstance(self._running.get(machine), Sentry)

    async def hibernate(self, machine: str) -> None:
        if not isinstance(sentry := self._compute(machine), Sentry):
            return await super().hibernate(machine)
        with step("hibernate the sandbox"):
            return await saving.put_to_sleep(sentry)

    async def open(self, on_exit: Callable[[str], None]) -> dict[str, Found]:
        self._on_exit = on_exit
        await asyncio.to_thread(self._prepare)
        await self._egress.open()
        if self.watched:
            self._watcher = WatcherProcess(self._layout)
            self._watcher.start()
        found = {}
        for name in os.listdir(self._layout.machines):
            state, compute = await self._adoption.adopt(files := self._layout.machine(name))
            found[name] = Found(state, files.spare.exists())
            if compute:
                self._watch(name, compute)
        await asyncio.to_thread(self._layout.collect, {self._kit})
        for directory in self._layout.trash.iterdir():
            self._sweeper.submit(self._erase, self._layout.files(directory))
        return found

    async def open_network(self, authority: bytes, on_refusal: OnRefusal) -> None:
        settings = self._settings
        self._booter.authority = settings.proxy.ca.encode() + Authority(authority).certificate()
        order = {
            "open": [*settings.egress_open, *self._mirrors.rules()],
            "deny": settings.egress_deny,
            "max_connections": settings.egress_max_connections,
            "authority": authority.hex(),
            "proxy": asdict(settings.proxy),
        }
        await self._egress.start(order, on_refusal)

    async def connect(self, machine: str, policy: Policy, *, privileged: bool) -> None:
        if isinstance(compute := self._compute(machine), Sentry):
            await compute.apply_policy(policy, privileged)
        else:
            await self._egress.connect(machine, policy, privileged)

    async def close(self) -> None:
        for compute in self._running.values():
            await compute.disconnect()
        if self._watcher:
            await self._watcher.close(needed=bool(self._running))
        self._running.clear()
        await self._egress.close()
        await asyncio.to_thread(self._sweeper.shutdown)
        self._confiner.prune()

    async def create(self, machine: str, image: Image, disk_mb: int, snapshot: str | None = None) -> None:
        with step("make the sandbox's disk"):
            await asyncio.to_thread(self._create, self._layout.machine(machine), image, disk_mb, snapshot)

    async def keep(self, machine: str) -> None:
        self._layout.machine(machine).spare.unlink(missing_ok=True)

    async def start(self, machine: str, limits: Limits) -> None:
        self.check(limits)
        self._confiner.expect()
        cgroup, cgroup_path = self._confiner.place(machine)
        compute = Compute(self._layout.machine(machine), cgroup, self._kit.name)
        try:
            with step("start the sandbox"):
                if self._gvisor.runs(machine):
                    compute = sentry = await self._gvisor.make(machine)
                    await sentry.boot(limits)
                else:
                    await self._booter.boot(machine, compute, cgroup_path, limits)
        except BaseException:
            self._egress.unplug(machine)
            await compute.disconnect()
            await asyncio.to_thread(compute.end)
            raise
        self._watch(machine, compute)

    async def limit(self, machine: str, limits: Limits) -> None:
        self.check(limits)
        with step("set the sandbox's limits"):
            if isinstance(compute := self._compute(machine), Sentry):
                await compute.limit(limits)
            else:
                await self._booter.limit(compute, limits)

    async def pause(self, machine: str) -> None:
        with step("pause the sandbox"):
            await self._compute(machine).freeze()

    async def resume(self, machine: str) -> None:
        with step("resume the sandbox"):
            await self._compute(machine).thaw()

    async def stop(self, machine: str, grace: float) -> None:
        compute = self._running.get(machine)
        if not compute:
            await self._gvisor.forget_memory(machine)  # of a restore that no start followed
            return
        compute.on_exit = None
        with step("stop the sandbox"):
            if compute.guest and grace:
                with suppress(FileNotFoundError, SandboxFault):  # it has ended, or cannot wake
                    await compute.thaw()
                    await compute.guest.shut_down(grace)
            await compute.disconnect()
            await asyncio.to_thread(compute.end)
        del self._running[machine]
        self._egress.unplug(machine)

    async def delete(self, machine: str) -> int:
        files, doomed = self._layout.machine(machine), self._layout.files(self._layout.trash / machine)
        # What is written but not yet flushed shows only from inside.
        freed = max(await self._layout.disks.allocated(files.disk), (await self.usage(machine)).disk_bytes)
        with step("delete the sandbox"):
            self._gvisor.forget(machine)
            if compute := self._running.pop(machine, None):
                self._egress.unplug(machine)
                await compute.disconnect()
                compute.cgroup.kill()
            with suppress(FileNotFoundError):
                files.directory.rename(doomed.directory)
                self._sweeper.submit(self._erase, doomed)
        return freed

    def guest(self, machine: str) -> Guest:
        guest = self._compute(machine).guest
        assert guest
        return guest

    async def usage(self, machine: str) -> Usage:
        disks = self._layout.disks
        if (compute := self._running.get(machine)) and compute.pid:
            with suppress(OSError):  # it ended just now
                if isinstance(compute, Sentry):
                    return await compute.figures()
                return compute.usage(await disks.used(compute.files.disk, compute.pid))
        return Usage(disk_bytes=await disks.allocated(self._layout.machine(machine).disk))

    async def counters(self, machine: str) -> Counters:
        compute = self._running.get(machine)
        return await asyncio.to_thread(counters.read, compute) if compute and compute.pid else Counters()

    def headroom(self) -> Headroom:
        total, _, available = (int(size) << 10 for size in read_small("/proc/meminfo").split(None, 9)[1:9:3])
        share = available / total
        own, most = self._confiner.own, self._confiner.memory_limit
        if own and most and most < total:  # the server itself is in a container
            share = min(share, 1 - own.memory()[0] / most)
        return Headroom(round(100 * share, 1), shutil.disk_usage(self._layout.machines).free >> 20)

    async def flush(self, machine: str, volumes: Sequence[str] = ()) -> bool:
        disks = self._layout.disks
        used = [
            self._layout.machine(machine).disk,
            *(self._layout.volumes / it / disks.name for it in volumes),
        ]
        with step("write out the sandbox's disk"):
            return all([await asyncio.to_thread(disks.flush, disk) for disk in used])

    def why_ended(self, machine: str) -> Diagnostic | None:
        if (compute := self._running.get(machine)) and (verdict := compute.cgroup.verdict()):
            advice = "Start it again and free some room, or give the work a larger sandbox."
            return Diagnostic("limit_passed", f"the sandbox was stopped because {verdict}.", advice)
        return None

    def _prepare(self) -> None:
        settings = self._settings
        doctor.require(settings)
        runtime = host.program(settings.runtime)
        self._layout = layout = Layout(settings.data_dir / "local")
        self._confiner = self._confine(layout)
        with build_proxy.using(settings):
            base, self._kit = layout.provide_base(settings.cache_dir, settings.base_image)
        self.images = LocalImages(settings, layout, base)
        self.snapshots = LocalSnapshots(layout, self._running)
        self.volumes = LocalVolumes(layout, self._running)
        self.snapshots.recover()
        self.volumes.recover()
        self._mirrors = (
            mirrors.find(os.environ, Path.home()) if settings.egress_mirrors else mirrors.Mirrors()
        )
        self._egress = Egress(layout)
        self._booter = Booter(runtime, layout, self._kit, self._egress, self._mirrors, self._sweeper)
        self._gvisor = Gvisor(runtime, Site(layout, self._booter, self._egress), self._confiner, self._kit)
        self._adoption = Adoption(self._confiner, self._egress, self._gvisor)

    def _confine(self, layout: Layout) -> Confiner:
        found = enforcement.survey(isinstance(layout.disks, DiskDirectories))
        self.watched = tuple(found.watched)
        for limit in self.watched:
            log.warning("the kernel does not keep %s here, so %s", limit, enforcement.HOW[limit])
        cgroups = cgroup_tree.CgroupTree(layout.group) if found.cgroups else None
        if not cgroups:
            self.capabilities -= {Capability.MEMORY_HIGH}
        if cgroups and not self.watched:
            return cgroups
        return Watching(layout, cgroups, self._settings.max_processes)

    def _create(self, files: MachineFiles, image: Image, disk_mb: int, snapshot: str | None) -> None:
        files.directory.mkdir(mode=0o700)
        files.spare.touch()
        files.facts.write_text(json.dumps({"image": image.digest}))
        if snapshot:
            self.snapshots.copy_to(snapshot, files.disk, memory=True)
        else:
            files.disks.make(files.disk, disk_mb)
        self._gvisor.mark(files, image)
        files.disks.sync(files.disk)
        for path in files.facts, files.directory, self._layout.machines:
            sync(path)

    def _watch(self, machine: str, compute: Compute) -> None:
        self._running[machine] = compute
        compute.on_exit = lambda: self._on_exit(machine)
        if not self.guest(machine).alive:
            self._on_exit(machine)

    def _compute(self, machine: str) -> Compute:
        if machine not in self._running:
            raise NotRunning("the sandbox is not running. Start it first.")
        return self._running[machine]

    def _erase(self, files: MachineFiles) -> None:
        try:
            if compute := self._adoption.recorded(files):
                compute.end()
            files.disks.erase(files.disk)
            shutil.rmtree(files.directory)
        except (OSError, SandlotError):
            log.exception("could not erase %s; the next start tries again", files.directory)

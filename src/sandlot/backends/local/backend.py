"""The local backend: machines as directories, compute as OCI containers."""

import asyncio
import itertools
import json
import logging
import math
import os
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from sandlot.backends.guest import Guest
from sandlot.backends.interface import Backend, Capability, Found, OnRefusal
from sandlot.backends.local import cgroup_tree, disk, doctor, host, mirrors, network_layer
from sandlot.backends.local.cgroups import Cgroup
from sandlot.backends.local.compute import Compute
from sandlot.backends.local.egress import Egress
from sandlot.backends.local.images import LocalImages
from sandlot.backends.local.launch import Plan, launch, on_own_thread
from sandlot.backends.local.layout import Layout, MachineFiles, read_json
from sandlot.backends.local.snapshots import LocalSnapshots
from sandlot.backends.local.steps import step
from sandlot.backends.local.volumes import LocalVolumes
from sandlot.gateway.authority import Authority
from sandlot.model.errors import NotRunning, SandboxFault
from sandlot.model.network import Policy
from sandlot.model.sandbox import Image, Limits, State
from sandlot.model.usage import Headroom, Usage
from sandlot.settings.durable import sync
from sandlot.settings.schema import Settings

log = logging.getLogger(__name__)

_BOOT_PATIENCE = 60  # seconds
_BLANKS_KEPT = 16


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
        self._cpus = sorted(os.sched_getaffinity(0))
        self._next_cpus = itertools.cycle(self._cpus)
        self._launching = asyncio.Semaphore(2 * len(self._cpus))
        self._formatting = threading.Lock()
        self._sweeper = ThreadPoolExecutor(2, "sweeper")
        self._authority = b""  # the certificate
        self._layers: dict[str, Path] = {}  # by image

    async def open(self, on_exit: Callable[[str], None]) -> dict[str, Found]:
        self._on_exit = on_exit
        await asyncio.to_thread(self._prepare)
        await self._egress.open()
        found = {}
        for name in os.listdir(self._layout.machines):
            found[name] = Found(await self._adopt(name), self._layout.machine(name).spare.exists())
        await asyncio.to_thread(self._layout.collect, {self._kit})
        for directory in self._layout.trash.iterdir():
            self._sweeper.submit(self._erase, MachineFiles(directory))
        return found

    async def open_network(self, authority: bytes, on_refusal: OnRefusal) -> None:
        settings = self._settings
        self._authority = Authority(authority).certificate()
        order = {
            "open": [*settings.egress_open, *self._mirrors.rules()],
            "deny": settings.egress_deny,
            "max_connections": settings.egress_max_connections,
            "authority": authority.hex(),
        }
        await self._egress.start(order, on_refusal)

    async def connect(self, machine: str, policy: Policy, *, privileged: bool) -> None:
        self._compute(machine)
        await self._egress.connect(machine, policy, privileged)

    async def close(self) -> None:
        for compute in self._running.values():
            await compute.disconnect()
        self._running.clear()
        await self._egress.close()
        await asyncio.to_thread(self._sweeper.shutdown)
        self._cgroups.prune()

    async def create(self, machine: str, image: Image, disk_mb: int, snapshot: str | None = None) -> None:
        with step("make the sandbox's disk"):
            await asyncio.to_thread(self._create, self._layout.machine(machine), image, disk_mb, snapshot)

    async def keep(self, machine: str) -> None:
        self._layout.machine(machine).spare.unlink(missing_ok=True)

    async def start(self, machine: str, limits: Limits) -> None:
        self.check(limits)
        cgroup, cgroup_path = self._cgroups.place(machine)
        compute = Compute(self._layout.machine(machine), cgroup, self._kit.name)
        try:
            with step("start the sandbox"):
                async with self._launching:
                    await self._boot(machine, compute, cgroup_path, limits)
        except BaseException:
            self._egress.unplug(machine)
            await compute.disconnect()
            await asyncio.to_thread(compute.end)
            raise
        self._watch(machine, compute)

    async def limit(self, machine: str, limits: Limits) -> None:
        self.check(limits)
        with step("set the sandbox's limits"):
            self._apply(self._compute(machine), limits)

    async def pause(self, machine: str) -> None:
        with step("pause the sandbox"):
            await self._compute(machine).freeze()

    async def resume(self, machine: str) -> None:
        with step("resume the sandbox"):
            self._compute(machine).cgroup.freeze(False)

    async def stop(self, machine: str, grace: float) -> None:
        compute = self._running.get(machine)
        if not compute:
            return
        compute.on_exit = None
        with step("stop the sandbox"):
            if compute.guest and grace:
                with suppress(FileNotFoundError):
                    compute.cgroup.freeze(False)
                await compute.guest.shut_down(grace)
            await compute.disconnect()
            await asyncio.to_thread(compute.end)
        del self._running[machine]
        self._egress.unplug(machine)

    async def delete(self, machine: str) -> int:
        files, doomed = self._layout.machine(machine), MachineFiles(self._layout.trash / machine)
        # What is written but not yet flushed shows only from inside.
        freed = max(disk.allocated(files.disk), (await self.usage(machine)).disk_bytes)
        with step("delete the sandbox"):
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
        if compute := self._running.get(machine):
            with suppress(OSError):  # it ended just now
                return compute.usage()
        return Usage(disk_bytes=disk.allocated(self._layout.machine(machine).disk))

    def headroom(self) -> Headroom:
        with open("/proc/meminfo") as file:
            total, _, available = (int(file.readline().split()[1]) << 10 for _ in range(3))
        share = available / total
        if self._memory_limit and self._memory_limit < total:  # the server itself is in a container
            share = min(share, 1 - self._cgroups.own.memory()[0] / self._memory_limit)
        return Headroom(round(100 * share, 1), shutil.disk_usage(self._layout.machines).free >> 20)

    def _prepare(self) -> None:
        settings = self._settings
        doctor.require(settings)
        self._runtime = host.program(settings.runtime)
        self._layout = layout = Layout(settings.data_dir / "local")
        self._cgroups = cgroup_tree.CgroupTree(f"sandlot-{layout.identity}")
        self._memory_limit = self._cgroups.own.memory_limit()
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

    async def _adopt(self, name: str) -> State:
        compute = self._recorded(self._layout.machine(name))
        if not compute:
            return State.STOPPED
        if compute.pid and compute.pid in compute.cgroup.processes():
            with suppress(OSError):
                await compute.connect()
                await self._relink(name, compute, compute.pid)
                self._watch(name, compute)
                if compute.cgroup.is_frozen():
                    return State.PAUSED
                compute.cgroup.freeze(False)  # a pause may have been under way
                return State.RUNNING
        await asyncio.to_thread(compute.end)
        return State.STOPPED

    async def _relink(self, name: str, compute: Compute, pid: int) -> None:
        try:
            compute.address = await self._egress.adopt(name, pid, compute.address)
        except OSError as error:  # its processes are worth more than its network
            log.error("the machine %s has no network until it is started again: %s", name, error)
            compute.address = None  # another may get it
        with suppress(OSError):
            compute.record()

    def _recorded(self, files: MachineFiles) -> Compute | None:
        run = read_json(files.run)
        if not run or not self._cgroups.owns(cgroup := Cgroup.at(run["cgroup"])):
            return None
        self._cgroups.remember(cgroup)
        compute = Compute(files, cgroup, run["kit"], run["pid"])
        compute.address, compute.layer = run.get("address"), run.get("layer")
        return compute

    def _create(self, files: MachineFiles, image: Image, disk_mb: int, snapshot: str | None) -> None:
        files.directory.mkdir(mode=0o700)
        files.spare.touch()
        files.facts.write_text(json.dumps({"image": image.digest}))
        if snapshot:
            self.snapshots.copy_to(snapshot, files.disk)
        else:
            self._copy_blank(files, disk_mb)
        for path in files.disk, files.facts, files.directory, self._layout.machines:
            sync(path)

    def _copy_blank(self, files: MachineFiles, disk_mb: int) -> None:
        with self._formatting:
            blank = self._layout.blanks / f"{disk_mb}.img"
            if not blank.exists():
                for old in sorted(self._layout.blanks.iterdir(), key=os.path.getmtime)[:-_BLANKS_KEPT]:
                    old.unlink()
                scratch = blank.with_suffix(".new")
                scratch.unlink(missing_ok=True)
                disk.format_disk(scratch, disk_mb)
                scratch.rename(blank)
            disk.copy(blank, files.disk)

    async def _boot(self, machine: str, compute: Compute, cgroup_path: str, limits: Limits) -> None:
        files = compute.files
        if not (digest := read_json(files.facts).get("image")):
            raise SandboxFault(
                f"the sandbox's disk is missing from {files.directory}. Restore it from a backup."
            )
        image = self._layout.image(digest) / "rootfs"
        layer = await self._layer(digest)
        compute.layer = layer.name
        compute.record()
        files.cpus.touch()
        files.cpus.chmod(0o644)
        with compute.listen() as listener:
            plan = Plan(
                runtime=self._runtime,
                name=machine,
                disk=files.disk,
                image=image,
                layer=layer,
                kit=self._kit,
                files={"/sys/devices/system/cpu/online": files.cpus},
                cgroup=cgroup_path,
                first_id=self._layout.first_id,
                listener=listener.fileno(),
            )
            link = await compute.connect()
            compute.pid = await on_own_thread(lambda: launch(plan))
        # Before the agent is waited for: on a used disk, the loader may run the workload's own preloads.
        self._apply(compute, limits)
        compute.address = await self._egress.plug(machine, compute.pid)  # while the agent boots
        with suppress(TimeoutError):
            if await asyncio.wait_for(link.greeting(), _BOOT_PATIENCE):
                compute.record()
                return
        raise SandboxFault("the sandbox's agent did not come up.")

    async def _layer(self, digest: str) -> Path:
        if digest not in self._layers:
            gone = [self._layers.pop(it) for it in list(self._layers) if not self._layout.image(it).exists()]
            for layer in gone:
                self._sweeper.submit(shutil.rmtree, layer)
            image = self._layout.image(digest) / "rootfs"
            facts = self._layout.first_id, self._authority, self._mirrors.files()
            self._layers[digest] = await asyncio.to_thread(
                network_layer.build, self._layout.layers, image, *facts
            )
        return self._layers[digest]

    def _apply(self, compute: Compute, limits: Limits) -> None:
        old, compute.limits = compute.limits, None  # unknown, should a write fail
        compute.cgroup.limit(limits, old)
        count = min(math.ceil(limits.cpu), len(self._cpus))
        if not old or count != min(math.ceil(old.cpu), len(self._cpus)):
            compute.confine(sorted(itertools.islice(self._next_cpus, count)))
        compute.limits = limits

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
            if compute := self._recorded(files):
                compute.end()
            shutil.rmtree(files.directory)
        except (OSError, SandboxFault):
            log.exception("could not erase %s; the next start tries again", files.directory)

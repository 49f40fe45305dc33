"""From a disk to an agent that answers."""

import asyncio
import itertools
import math
import os
import shutil
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sandlot.backends.local import grafts, network_layer, oci, processes, profile
from sandlot.backends.local.compute import Compute
from sandlot.backends.local.egress import Egress
from sandlot.backends.local.launch import Plan, launch, on_own_thread
from sandlot.backends.local.layout import Layout, MachineFiles, read_json
from sandlot.backends.local.mirrors import Mirrors
from sandlot.model.errors import SandboxFault
from sandlot.model.sandbox import Limits

_PATIENCE = 60  # seconds


class Booter:
    def __init__(
        self, runtime: str, layout: Layout, kit: Path, egress: Egress, mirrors: Mirrors, sweeper: Executor
    ) -> None:
        self.authority = b""  # the certificate that machines trust
        self._runtime = runtime
        self._layout = layout
        self._kit = kit
        self._loader = _copy_loader(kit, layout.root / "agent-loader")
        self._egress = egress
        self._mirrors = mirrors
        self._sweeper = sweeper
        self._cpus = sorted(os.sched_getaffinity(0))
        self._next_cpus = itertools.cycle(self._cpus)
        self.launching = asyncio.Semaphore(2 * len(self._cpus))
        self._layers: dict[tuple[Path, frozenset[str]], Path] = {}  # by image and extra files

    async def boot(self, machine: str, compute: Compute, cgroup_path: str | None, limits: Limits) -> None:
        async with self.launching:
            await self._boot(machine, compute, cgroup_path, limits)

    async def limit(self, compute: Compute, limits: Limits) -> None:
        """Of a machine that runs."""
        shm = oci.shm_options(limits)
        if not compute.limits or shm != oci.shm_options(compute.limits):
            await on_own_thread(lambda: grafts.remount(compute, oci.SHM, shm))
        self._confine(compute, limits)

    def _confine(self, compute: Compute, limits: Limits) -> None:
        old, compute.limits = compute.limits, None  # unknown, should a write fail
        compute.cgroup.limit(limits, old)
        count = min(math.ceil(limits.cpu), len(self._cpus))
        if not old or count != min(math.ceil(old.cpu), len(self._cpus)):
            compute.confine(sorted(itertools.islice(self._next_cpus, count)))
        compute.limits = limits

    def image(self, files: MachineFiles) -> Path:
        if not (digest := read_json(files.facts).get("image")):
            raise SandboxFault(
                f"the sandbox's disk is missing from {files.directory}. Restore it from a backup."
            )
        return self._layout.image(digest) / "rootfs"

    async def plan(
        self, machine: str, compute: Compute, cgroup: str | None, kit: Path, extra: dict[str, str]
    ) -> Plan:
        """`extra` has further files for the layer over the image."""
        files = compute.files
        image = self.image(files)
        layer = await self._layer(image, extra)
        compute.layer = layer.name
        compute.record()
        return Plan(
            runtime=self._runtime,
            name=machine,
            disk=files.disk,
            image=image,
            layer=layer,
            kit=kit,
            files={},
            cgroup=cgroup,
            first_id=self._layout.first_id,
            disks=self._layout.disks,
            mark=processes.mark(self._layout.identity, machine),
        )

    async def _boot(self, machine: str, compute: Compute, cgroup_path: str | None, limits: Limits) -> None:
        files, plan = compute.files, await self.plan(machine, compute, cgroup_path, self._kit, {})
        shown = {"/sys/devices/system/cpu/online": files.cpus, "/proc/cpuinfo": files.cpuinfo}
        for path in shown.values():
            path.touch()
            path.chmod(0o644)
        with compute.listen() as listener:
            shown |= {oci.AGENT_LOADER: self._loader, **compute.cgroup.shown()}
            plan = replace(plan, files=shown, listener=listener.fileno(), limits=limits)
            link = await compute.connect()
            compute.pid = await on_own_thread(lambda: launch(plan))
        compute.cgroup.enclose(compute.pid)
        # Before the agent is waited for: on a used disk, the loader may run the workload's own preloads.
        self._confine(compute, limits)
        compute.address = await self._egress.plug(machine, compute.pid)  # while the agent boots
        with suppress(TimeoutError):
            if await asyncio.wait_for(link.greeting(), _PATIENCE):
                compute.record()
                return
        raise SandboxFault("the sandbox's agent did not come up.")

    async def _layer(self, image: Path, extra: dict[str, str]) -> Path:
        if (key := (image, frozenset(extra))) not in self._layers:
            for gone in [it for it in self._layers if not it[0].exists()]:
                self._sweeper.submit(shutil.rmtree, self._layers.pop(gone))
            facts = (
                self._layout.first_id,
                self.authority,
                self._mirrors.files() | profile.files(image) | extra,
            )
            self._layers[key] = await asyncio.to_thread(
                network_layer.build, self._layout.layers, image, *facts
            )
        return self._layers[key]


def _copy_loader(kit: Path, target: Path) -> Path:
    """See `oci.AGENT_LOADER`. A good copy is left alone, so that a server can start on a full disk."""
    program = (kit / "lib/ld.so").read_bytes()
    with suppress(FileNotFoundError):
        info = target.stat()
        if (info.st_uid, info.st_mode & 0o7777, target.read_bytes()) == (os.geteuid(), 0o711, program):
            return target
    scratch = target.with_suffix(".new")
    scratch.write_bytes(program)
    scratch.chmod(0o711)
    return scratch.replace(target)

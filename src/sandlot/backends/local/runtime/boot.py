"""Boots a machine's container and waits for its agent."""

import asyncio
import itertools
import math
import os
import shutil
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sandlot.backends.local import processes
from sandlot.backends.local.disks import hot_mounts
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.machine_files import MachineFiles, read_json
from sandlot.backends.local.network import network_layer
from sandlot.backends.local.network.egress import Egress
from sandlot.backends.local.network.mirrors import Mirrors
from sandlot.backends.local.runtime import login_profile, oci
from sandlot.backends.local.runtime.container import Container
from sandlot.backends.local.runtime.launch import LaunchPlan, launch, run_in_new_thread
from sandlot.model.errors import SandboxFault
from sandlot.model.sandbox import Limits

_TIMEOUT = 60  # seconds


class Booter:
    def __init__(
        self,
        runtime: str,
        layout: Layout,
        kit: Path,
        egress: Egress,
        mirrors: Mirrors,
        cleanup_executor: Executor,
    ) -> None:
        self.ca_certificates = b""  # the CA certificates that machines trust, as PEM
        self._runtime = runtime
        self._layout = layout
        self._kit = kit
        self._loader = _copy_loader(kit, layout.root / "agent-loader")
        self._egress = egress
        self._mirrors = mirrors
        self._cleanup_executor = cleanup_executor
        self._cpus = sorted(os.sched_getaffinity(0))
        self._next_cpus = itertools.cycle(self._cpus)
        self.launch_semaphore = asyncio.Semaphore(2 * len(self._cpus))
        self._layers: dict[tuple[Path, frozenset[str]], Path] = {}  # by image and extra files

    async def boot(self, machine: str, container: Container, cgroup_path: str | None, limits: Limits) -> None:
        async with self.launch_semaphore:
            await self._boot(machine, container, cgroup_path, limits)

    async def set_limits(self, container: Container, limits: Limits) -> None:
        """Change the limits of a running container."""
        shm = oci.shm_options(limits)
        if not container.limits or shm != oci.shm_options(container.limits):
            await run_in_new_thread(lambda: hot_mounts.remount(container, oci.SHM, shm))
        self._apply_limits(container, limits)

    def _apply_limits(self, container: Container, limits: Limits) -> None:
        old, container.limits = container.limits, None  # unknown if a write below fails
        container.cgroup.limit(limits, old)
        count = min(math.ceil(limits.cpu), len(self._cpus))
        if not old or count != min(math.ceil(old.cpu), len(self._cpus)):
            container.pin_cpus(sorted(itertools.islice(self._next_cpus, count)))
        container.limits = limits

    def image_rootfs(self, files: MachineFiles) -> Path:
        if not (digest := read_json(files.metadata).get("image")):
            raise SandboxFault(
                f"the sandbox's disk is missing from {files.directory}. Restore it from a backup."
            )
        return self._layout.image(digest) / "rootfs"

    async def make_plan(
        self, machine: str, container: Container, cgroup: str | None, kit: Path, extra: dict[str, str]
    ) -> LaunchPlan:
        """Build the launch plan. `extra` has more files for the layer over the image."""
        files = container.files
        image = self.image_rootfs(files)
        layer = await self._get_layer(image, extra)
        container.layer = layer.name
        container.record()
        return LaunchPlan(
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
            mark=processes.root_mount_source(self._layout.identity, machine),
        )

    async def _boot(
        self, machine: str, container: Container, cgroup_path: str | None, limits: Limits
    ) -> None:
        files, plan = container.files, await self.make_plan(machine, container, cgroup_path, self._kit, {})
        bind_mounts = {"/sys/devices/system/cpu/online": files.cpus, "/proc/cpuinfo": files.cpuinfo}
        for path in bind_mounts.values():
            path.touch()
            path.chmod(0o644)
        with container.listen() as listener:
            bind_mounts |= {oci.AGENT_LOADER: self._loader, **container.cgroup.bind_mounts()}
            plan = replace(plan, files=bind_mounts, listener=listener.fileno(), limits=limits)
            connection = await container.connect()
            container.pid = await run_in_new_thread(lambda: launch(plan))
        container.cgroup.set_init_pid(container.pid)
        # Apply limits before waiting for the agent: on a used disk, the loader may run the workload's
        # preloads.
        self._apply_limits(container, limits)
        container.address = await self._egress.attach_network(machine, container.pid)  # while the agent boots
        with suppress(TimeoutError):
            if await asyncio.wait_for(connection.wait_for_hello(), _TIMEOUT):
                container.record()
                return
        raise SandboxFault("the sandbox's agent did not start. Try again, or run: sandlot doctor")

    async def _get_layer(self, image: Path, extra: dict[str, str]) -> Path:
        if (key := (image, frozenset(extra))) not in self._layers:
            for gone in [it for it in self._layers if not it[0].exists()]:
                self._cleanup_executor.submit(shutil.rmtree, self._layers.pop(gone))
            build_args = (
                self._layout.first_id,
                self.ca_certificates,
                self._mirrors.config_files() | login_profile.layer_files(image) | extra,
            )
            self._layers[key] = await asyncio.to_thread(
                network_layer.build, self._layout.layers, image, *build_args
            )
        return self._layers[key]


def _copy_loader(kit: Path, target: Path) -> Path:
    """Install `oci.AGENT_LOADER`. Keep a valid copy, so that a server can start on a full disk."""
    program = (kit / "lib/ld.so").read_bytes()
    with suppress(FileNotFoundError):
        info = target.stat()
        if (info.st_uid, info.st_mode & 0o7777, target.read_bytes()) == (os.geteuid(), 0o711, program):
            return target
    scratch = target.with_suffix(".new")
    scratch.write_bytes(program)
    scratch.chmod(0o711)
    return scratch.replace(target)

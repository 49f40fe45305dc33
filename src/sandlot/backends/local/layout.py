"""The layout of the local backend's files, under `local` in the data directory.

    ids.json             the host ids that sandbox ids map to, and whether disks are images or directories
    images/<digest>/     an image's tree, or a tar that builds copy from; `base` is linked from the cache
    kits/<version>/      the agent kits in use, also linked from the cache
    agent-loader         the current kit's loader, which sandboxes can execute but not read
    scratch/             images that are being built or deleted
    layers/              network configuration files for each image, rebuilt by each server
    gateway.*            the egress gateway's PID, control socket and log
    watcher.*            the watcher's PID and log, if it enforces any limits
    watched/<name>/      see rootless/watcher_state.py
    machines/<name>/     see MachineFiles
    snapshots/<name>/    a disk and the digest of its image, as in MachineFiles
    volumes/<id>/        a disk that machines share, or a snapshot of such a disk
    trash/               machines that are being deleted
    blanks/              a formatted disk of each recently requested size, to copy

The data directory does not depend on the cache, so a backup of it is complete.
"""

import os
from pathlib import Path

from sandlot.backends.local import host, id_maps, processes
from sandlot.backends.local.disks.directory_driver import DirectoryDiskDriver
from sandlot.backends.local.disks.image_driver import ImageDiskDriver
from sandlot.backends.local.disks.interface import DiskDriver
from sandlot.backends.local.images import cache
from sandlot.backends.local.machine_files import MachineFiles, read_json
from sandlot.model.sandbox import Image


class Layout:
    def __init__(self, root: Path) -> None:
        self.root = root
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        record = id_maps.ensure_record(root)
        self.images, self.kits, self.layers, self.machines, self.trash, self.blanks = directories = [
            root / name for name in ("images", "kits", "layers", "machines", "trash", "blanks")
        ]
        self.snapshots, self.volumes = root / "snapshots", root / "volumes"
        for directory in *directories, self.snapshots, self.volumes:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.watched = root / "watched"
        self.first_id = record.first_id
        self.disks: DiskDriver = DirectoryDiskDriver() if record.directories else ImageDiskDriver(self.blanks)
        self.identity = processes.data_dir_identity(root)
        self.cgroup_name = f"sandlot-{self.identity}"  # the parent of the machines' cgroups

    def machine(self, name: str) -> MachineFiles:
        return self.files(self.machines / name)

    def files(self, directory: Path) -> MachineFiles:
        return MachineFiles(directory, self.disks)

    def image(self, digest: str) -> Path:
        return self.images / digest.replace(":", "-")

    def ensure_base(self, cache_dir: Path, source: str | None) -> tuple[Image, Path]:
        """Return the `base` image and the agent's kit. Build and link them here if needed."""
        cached_image = cache.base(cache_dir, source, self.first_id)
        cached_kit = cache.agent_kit(cache_dir, cached_image)
        image, kit = cache.read_image(cached_image), self.kits / cached_kit.name
        for cached, target in (cached_image, self.image(image.digest)), (cached_kit, kit):
            with host.build_atomically(target) as scratch:
                if scratch:
                    host.link_tree(cached, scratch)
        return image, kit

    def collect_garbage(self, current: set[Path]) -> None:
        """Delete kits and layers that are neither current nor in use. LocalImages collects images."""
        needed = set(current)
        for machine in map(self.files, [*self.machines.iterdir(), *self.trash.iterdir()]):
            run = read_json(machine.run_file)
            needed.update({self.kits / (run.get("kit") or ""), self.layers / (run.get("layer") or "")})
            needed.add(self.kits / run.get("needs", {}).get("runtime", ""))
        for needs in map(read_json, self.root.glob("*/*/memory*/needs.json")):  # see gvisor/saved_memory.py
            needed.update(self.kits / needs.get(name, "") for name in ("kit", "runtime"))
        for path in [*self.kits.iterdir(), *self.layers.iterdir()]:
            if path.is_dir() and path not in needed:
                # Rename first, so that a partly deleted directory is never used.
                host.remove_tree(path.rename(path.with_name(f".{os.urandom(4).hex()}")))

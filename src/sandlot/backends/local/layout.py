"""What the local backend keeps in the data directory, under `local`.

    ids.json             the host ids that sandboxes' ids map to, and whether disks are images or directories
    images/<digest>/     each image's tree, or a tar that builds copy from; `base` is linked from the cache
    kits/<version>/      the agent kits in use, linked likewise
    agent-loader         the current kit's loader, which sandboxes can execute but not read
    scratch/             images that are being made or erased
    layers/              the network's files for each image, made anew by each server
    gateway.*            the egress gateway's process id, control socket and last words
    watcher.*            the watcher's process id and last words, if some limits are left to it
    watched/<name>/      see watch_files
    machines/<name>/     see MachineFiles
    snapshots/<name>/    a disk and the digest of its image, as in MachineFiles
    volumes/<id>/        a disk that machines share, or a snapshot of one
    trash/               machines that are being erased
    blanks/              a formatted disk of each size that was lately asked for, to copy

So the data directory needs nothing from the cache, and a backup of it is whole.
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
        self.cgroup_name = f"sandlot-{self.identity}"  # of its cgroups

    def machine(self, name: str) -> MachineFiles:
        return self.files(self.machines / name)

    def files(self, directory: Path) -> MachineFiles:
        return MachineFiles(directory, self.disks)

    def image(self, digest: str) -> Path:
        return self.images / digest.replace(":", "-")

    def ensure_base(self, cache_dir: Path, source: str | None) -> tuple[Image, Path]:
        """The `base` image and the agent's kit, built if need be, and linked in here."""
        cached_image = cache.base(cache_dir, source, self.first_id)
        cached_kit = cache.agent_kit(cache_dir, cached_image)
        image, kit = cache.read_image(cached_image), self.kits / cached_kit.name
        for cached, target in (cached_image, self.image(image.digest)), (cached_kit, kit):
            with host.build_atomically(target) as scratch:
                if scratch:
                    host.link_tree(cached, scratch)
        return image, kit

    def collect_garbage(self, current: set[Path]) -> None:
        """Erase the kits and layers that are neither current nor in use. LocalImages sees to images."""
        needed = set(current)
        for machine in map(self.files, [*self.machines.iterdir(), *self.trash.iterdir()]):
            run = read_json(machine.run_file)
            needed.update({self.kits / (run.get("kit") or ""), self.layers / (run.get("layer") or "")})
            needed.add(self.kits / run.get("needs", {}).get("runtime", ""))
        for needs in map(read_json, self.root.glob("*/*/memory*/needs.json")):  # see gvisor.memories
            needed.update(self.kits / needs.get(name, "") for name in ("kit", "runtime"))
        for path in [*self.kits.iterdir(), *self.layers.iterdir()]:
            if path.is_dir() and path not in needed:
                # Renamed first: a half-erased one must not pass for whole.
                host.remove_tree(path.rename(path.with_name(f".{os.urandom(4).hex()}")))

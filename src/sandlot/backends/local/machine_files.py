"""The files in the directory of one machine or snapshot."""

import json
from pathlib import Path
from typing import Any

from sandlot.backends.local.disks.image_driver import ImageDiskDriver
from sandlot.backends.local.disks.interface import DiskDriver


class _File:
    """A path in a machine's directory, built on access: paths are slow to build, and most go unused."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, files: "MachineFiles", _: type) -> Path:
        return files.directory / self._name


class MachineFiles:
    metadata = _File("machine.json")  # the image's digest
    spare_marker = _File("spare")  # exists until a sandbox claims the machine
    run_file = _File("run.json")  # exists while a container may run: its cgroup, PID, kit and layer
    frozen_marker = _File("held")  # exists while frozen for a copy, rather than paused
    gvisor_marker = _File("gvisor")  # exists if the machine was created for gVisor
    socket = _File("agent.sock")
    cpus = _File("cpus")  # what the sandbox sees as the online CPUs
    cpuinfo = _File("cpuinfo")  # the sandbox's /proc/cpuinfo

    def __init__(self, directory: Path, disks: DiskDriver | None = None) -> None:
        self.directory = directory
        self.disks = disks or ImageDiskDriver(directory.parent.with_name("blanks"))
        self.disk = directory / self.disks.name


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object. Return {} if the file is missing, or a crash left it incomplete."""
    try:
        return dict(json.loads(path.read_text()))
    except (FileNotFoundError, ValueError):
        return {}

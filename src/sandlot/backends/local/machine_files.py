"""The files in the directory of one machine or snapshot."""

import json
from pathlib import Path
from typing import Any

from sandlot.backends.local.disks.image_driver import ImageDiskDriver
from sandlot.backends.local.disks.interface import DiskDriver


class _File:
    """In a machine's directory. Paths are slow to make, and most uses need one."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, files: "MachineFiles", _: type) -> Path:
        return files.directory / self._name


class MachineFiles:
    metadata = _File("machine.json")  # the image's digest
    spare_marker = _File("spare")  # there until a sandbox keeps the machine
    run_file = _File("run.json")  # there while compute may be: its cgroup, process and what it uses
    frozen_marker = _File("held")  # there while it is frozen for a copy, and not paused
    gvisor_marker = _File("gvisor")  # there if it was made to run under gVisor
    socket = _File("agent.sock")
    cpus = _File("cpus")  # what the sandbox sees as the online CPUs
    cpuinfo = _File("cpuinfo")  # and as /proc/cpuinfo

    def __init__(self, directory: Path, disks: DiskDriver | None = None) -> None:
        self.directory = directory
        self.disks = disks or ImageDiskDriver(directory.parent.with_name("blanks"))
        self.disk = directory / self.disks.name


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is missing, or a crash left it unfinished."""
    try:
        return dict(json.loads(path.read_text()))
    except (FileNotFoundError, ValueError):
        return {}

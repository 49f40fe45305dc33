"""Reads a running machine's disk, network and CPU counters from the host's kernel."""

import os
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local.disks import filesystems
from sandlot.backends.local.gvisor.container import GvisorContainer
from sandlot.backends.local.runtime.container import Container
from sandlot.model.errors import SandboxFault
from sandlot.model.usage import Counters

_SECTOR = 512  # bytes in the kernel's statistics, whatever the device's own size
_NETWORK_COLUMNS = {
    "received_packets": 2,
    "received_errors": 3,
    "received_drops": 4,
    "sent_packets": 10,
    "sent_errors": 11,
    "sent_drops": 12,
}


def read(container: Container) -> Counters:
    """Read the counters. This blocks, so call it on a thread."""
    found: dict[str, float] = {}
    for part in _cpu_counters, _disk_counters, _network_counters:
        with suppress(OSError, SandboxFault):  # it has just exited
            found |= part(container)
    return Counters(**found)


def _cpu_counters(container: Container) -> dict[str, float]:
    directories = container.cgroup.directories
    if "cpuacct" in directories:
        file, keys, unit = (
            f"{directories['cpuacct']}/cpuacct.stat",
            ("user", "system"),
            os.sysconf("SC_CLK_TCK"),
        )
    elif "" in directories:
        file, keys, unit = f"{directories['']}/cpu.stat", ("user_usec", "system_usec"), 10**6
    else:
        return {}
    table = dict(line.split() for line in Path(file).read_text().splitlines())
    user, system = (int(table[key]) / unit for key in keys)
    return {"cpu_user_seconds": user, "cpu_system_seconds": system}


def _disk_counters(container: Container) -> dict[str, float]:
    """Read the loop device's counters, which exclude image and volumes. Directory disks have none."""
    if container.files.disk.is_dir():
        return {}
    with filesystems.find_loop_device(container.files.disk) as device:
        if not device:
            return {}
        stat = [int(word) for word in Path("/sys/block", Path(device).name, "stat").read_text().split()]
    return {
        "disk_reads": stat[0],
        "disk_read_bytes": stat[2] * _SECTOR,
        "disk_writes": stat[4],
        "disk_written_bytes": stat[6] * _SECTOR,
    }


def _network_counters(container: Container) -> dict[str, float]:
    pid = container.kernel_pid if isinstance(container, GvisorContainer) else container.pid
    rows = [line.split() for line in Path(f"/proc/{pid}/net/dev").read_text().splitlines()[2:]]
    links = [row for row in rows if row[0] != "lo:"]
    return {name: sum(int(row[column]) for row in links) for name, column in _NETWORK_COLUMNS.items()}

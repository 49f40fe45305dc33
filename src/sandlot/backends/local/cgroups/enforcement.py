"""Which limits the kernel keeps on this host, and which are left to the watcher."""

from dataclasses import dataclass

from sandlot.backends.local import id_maps
from sandlot.backends.local.cgroups import cgroup_tree

FALLBACK_DESCRIPTIONS = {
    "cpu": "a sandbox gets whole CPUs by affinity, and is stopped for moments to keep it to its share",
    "memory_mb": "a watcher kills a sandbox's largest process, a moment after the limit is passed",
    "max_processes": "an rlimit refuses forks, and a watcher kills what gets past it",
    "disk_gb": "a watcher measures disks and volumes, and makes writes fail soon after one is full",
    "pause": "processes are stopped by signals",
}


@dataclass(frozen=True, slots=True)
class Enforcement:
    cgroups: bool
    watched: dict[str, str]  # by limit: how to get the kernel to keep it


def detect(directories: bool) -> Enforcement:
    """`directories` is whether disks are. An account's process may be moved into a cgroup of its own."""
    watched, cgroups = {}, True
    if not id_maps.is_root():
        controllers, advice = cgroup_tree.delegated_controllers()
        cgroups = bool(controllers)
        lacking = ["cpu", "memory_mb", "max_processes", "pause"] if not cgroups else {"cpu"} - controllers
        watched = dict.fromkeys(lacking, advice)
    if directories:
        watched["disk_gb"] = "Only root with loop devices has a hard limit, in a data directory that it made."
    return Enforcement(cgroups, watched)

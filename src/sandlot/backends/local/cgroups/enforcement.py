"""Detects which limits the kernel enforces on this host, and which the watcher must enforce."""

from dataclasses import dataclass

from sandlot.backends.local import id_maps
from sandlot.backends.local.cgroups import cgroup_tree

FALLBACK_DESCRIPTIONS = {
    "cpu": "a sandbox gets whole CPUs by affinity, and is paused briefly when it exceeds its share",
    "memory_mb": "a watcher kills a sandbox's largest process, shortly after the limit is exceeded",
    "max_processes": "an rlimit refuses forks, and a watcher kills what gets past it",
    "disk_gb": "a watcher measures disks and volumes, and makes writes fail soon after one is full",
    "pause": "processes are stopped by signals",
}


@dataclass(frozen=True, slots=True)
class Enforcement:
    cgroups: bool
    watched: dict[str, str]  # for each watched limit, how to enable kernel enforcement


def detect(directories: bool) -> Enforcement:
    """`directories` says whether disks are directories. May move a non-root server to a new cgroup."""
    watched, cgroups = {}, True
    if not id_maps.is_root():
        controllers, advice = cgroup_tree.delegated_controllers()
        cgroups = bool(controllers)
        lacking = ["cpu", "memory_mb", "max_processes", "pause"] if not cgroups else {"cpu"} - controllers
        watched = dict.fromkeys(lacking, advice)
    if directories:
        watched["disk_gb"] = "Only root with loop devices has a hard limit, in a data directory that it made."
    return Enforcement(cgroups, watched)

"""The OCI runtime spec of a sandbox, as a pure function."""

from collections.abc import Sequence
from typing import Any

from sandlot.backends.local.id_maps import IdMapping
from sandlot.backends.local.runtime import kit, seccomp
from sandlot.model.sandbox import Limits

SHM = "/dev/shm"
# The agent starts through a copy of its loader that the sandbox can execute, but cannot read and does not
# own. The kernel then assigns the agent's memory to the owner's user namespace (would_dump, in fs/exec.c),
# where the sandbox has no capabilities. That blocks ptrace, process_vm_*, /proc/1/mem and /proc/1/fd, even
# for root.
AGENT_LOADER = "/dev/init"

# What sudo and package managers need. They apply only inside the sandbox's user namespace.
_CAPABILITIES = [
    f"CAP_{name}"
    for name in (
        *("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL"),
        *("NET_BIND_SERVICE", "SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
    )
]
# These two are safe only on the host's kernel, with the loader above and with seccomp.
_RUNC_CAPABILITIES = [
    "CAP_SYS_PTRACE",  # for root to see other users' processes in /proc, and to trace them
    "CAP_NET_RAW",  # needed to execute programs with this file capability, such as ping
]
_SAFE_MOUNT_OPTIONS = ["nosuid", "nodev", "noexec"]
_MASKED_PATHS = [
    *(
        f"/proc/{name}"
        for name in ("acpi", "kcore", "keys", "latency_stats", "sched_debug", "scsi", "timer_list")
    ),
    "/sys/firmware",
    "/sys/devices/virtual/powercap",
    "/sys/devices/virtual/block",  # loop devices reveal other sandboxes' image paths
]


def shm_options(limits: Limits) -> list[str]:
    """Return the mount options of /dev/shm. Inodes are limited, as each uses about 1 KiB of memory."""
    return [f"size={limits.shm_size_mb}m", f"nr_inodes={2048 + 24 * limits.memory_mb}"]


def build_spec(
    *,
    root: str,
    binds: dict[str, str],
    cgroup: str,
    id_mappings: Sequence[IdMapping],
    open_files: int,
    limits: Limits | None = None,
) -> dict[str, Any]:
    """Build the spec. `binds` maps sandbox paths to sources; a read-only source is locked read-only."""
    ids = [{"containerID": it.inside, "hostID": it.outside, "size": it.size} for it in id_mappings]
    argv, capabilities = kit.agent_argv(), _CAPABILITIES
    if AGENT_LOADER in binds:
        argv, capabilities = [AGENT_LOADER, *argv[1:]], capabilities + _RUNC_CAPABILITIES
    shm = shm_options(limits) if limits else ["size=64m"]
    return {
        "ociVersion": "1.0.2",
        "hostname": "sandbox",
        "root": {"path": root},
        "process": {
            "args": argv,
            "cwd": "/",
            "env": ["HOME=/"],
            "user": {"uid": 0, "gid": 0},
            "capabilities": dict.fromkeys(("bounding", "effective", "permitted"), capabilities),
            "noNewPrivileges": False,  # sudo needs to gain privileges
            "rlimits": [
                {"type": "RLIMIT_NOFILE", "soft": min(open_files, 65536), "hard": open_files},
                # A limit of 1 also stops the kernel from piping a dump to the host's core_pattern program.
                {"type": "RLIMIT_CORE", "soft": 1, "hard": 1},
            ],
        },
        "mounts": [
            _mount("/proc", "proc", *_SAFE_MOUNT_OPTIONS),
            _mount("/dev", "tmpfs", "nosuid", "mode=755", "size=1m"),
            _mount(
                "/dev/pts",
                "devpts",
                "nosuid",
                "noexec",
                "newinstance",
                "ptmxmode=0666",
                "mode=0620",
                "gid=5",
                "max=256",
            ),
            _mount(SHM, "tmpfs", "nosuid", "nodev", "mode=1777", *shm),
            _mount("/dev/mqueue", "mqueue", *_SAFE_MOUNT_OPTIONS),
            _mount("/sys", "sysfs", "ro", *_SAFE_MOUNT_OPTIONS),
            # Some language runtimes read their CPU and memory limits here.
            *([_mount("/sys/fs/cgroup", "cgroup", "ro", *_SAFE_MOUNT_OPTIONS)] if cgroup else []),
            *(bind_mount(path, source) for path, source in binds.items()),
        ],
        "linux": {
            "namespaces": [
                {"type": kind} for kind in ("user", "mount", "pid", "network", "ipc", "uts", "cgroup")
            ],
            "uidMappings": ids,
            "gidMappings": ids,
            "cgroupsPath": cgroup,
            "sysctl": {
                "net.ipv4.ip_unprivileged_port_start": "0",
                "net.ipv4.ping_group_range": f"0 {sum(it.size for it in id_mappings) - 1}",
            },
            "seccomp": seccomp.profile(),
            "maskedPaths": _MASKED_PATHS,
            "readonlyPaths": [f"/proc/{name}" for name in ("bus", "fs", "irq", "sys", "sysrq-trigger")],
        },
    }


def bind_mount(destination: str, source: str, *options: str) -> dict[str, Any]:
    return {"destination": destination, "source": source, "options": ["bind", *options]}


def _mount(destination: str, kind: str, *options: str) -> dict[str, Any]:
    return {"destination": destination, "type": kind, "source": kind, "options": list(options)}

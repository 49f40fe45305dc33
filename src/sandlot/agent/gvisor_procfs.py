"""Sizes /dev/shm under gVisor, and overrides the files that would show the host's CPUs and memory.

gVisor can neither resize a mount nor lease a file. So the agent mounts over them, and rewrites meminfo each
time that it checks the sandbox's memory.
"""

from __future__ import annotations

import os

from sandlot.agent import libc, procfs

_SHM = "/dev/shm"
_OVERRIDES_DIR = "/dev/.covers"  # on tmpfs, so a checkpoint includes them
_MS_NOSUID, _MS_NODEV, _MS_BIND = 2, 4, 4096

_overrides: dict[str, _FileOverride] = {}


class _FileOverride:
    """A file that is mounted over one of gVisor's."""

    def __init__(self, path: str) -> None:
        self._original = os.open(path, os.O_RDONLY)
        os.makedirs(_OVERRIDES_DIR, exist_ok=True)
        own = f"{_OVERRIDES_DIR}/{os.path.basename(path)}"
        self._own = os.open(own, os.O_WRONLY | os.O_CREAT, 0o444)
        libc.call("mount", own.encode(), path.encode(), None, _MS_BIND, None)

    def original(self) -> bytes:
        return os.pread(self._original, 1 << 20, 0)

    def write(self, content: bytes) -> None:
        try:
            os.ftruncate(self._own, os.pwrite(self._own, content, 0))
        except OSError:  # the last content stays, and the memory checks must go on
            pass


class MeminfoOverride:
    def __init__(self) -> None:
        self._override = _FileOverride("/proc/meminfo")
        self._meminfo = procfs.Meminfo(self._override.original())

    def update(self, limit: int) -> int:
        """Update meminfo. Return the bytes that count toward the limit, including tmpfs."""
        rows = map(str.split, self._override.original().decode().splitlines())
        used = next(int(row[1]) << 10 for row in rows if row[0] == "AnonPages:")
        self._override.write(self._meminfo.render({"limit": limit, "used": used, "AnonPages": used}))
        return used


def apply_limits(cpus: int, shm_mb: int) -> None:
    """Apply the CPU count and shm size. A non-empty /dev/shm, as after a restore, keeps its size."""
    space = os.statvfs(_SHM)
    if space.f_blocks * space.f_frsize != shm_mb << 20 and not os.listdir(_SHM):
        options = f"mode=1777,size={shm_mb << 20}".encode()
        libc.call("mount", b"shm", _SHM.encode(), b"tmpfs", _MS_NOSUID | _MS_NODEV, options)
    _get_override("/sys/devices/system/cpu/online").write(b"0-%d\n" % (cpus - 1) if cpus > 1 else b"0\n")
    cpuinfo, stat = _get_override("/proc/cpuinfo"), _get_override("/proc/stat")
    cpuinfo.write(b"".join(block + b"\n\n" for block in cpuinfo.original().strip().split(b"\n\n")[:cpus]))
    lines = stat.original().splitlines(keepends=True)  # gVisor reports only zeros for CPU use
    others = [line for line in lines if not line.startswith(b"cpu")]
    stat.write(b"".join([*lines[: min(1 + cpus, len(lines) - len(others))], *others]))


def _get_override(path: str) -> _FileOverride:
    if path not in _overrides:
        _overrides[path] = _FileOverride(path)
    return _overrides[path]

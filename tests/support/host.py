"""Finds a data directory's resources on the host, without asking the server."""

import errno
import os
import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from sandlot.backends.local.processes import pids_by_mount_source
from sandlot.settings.load import load

CACHE = load().cache_dir


@contextmanager
def scratch_dir():
    """A temporary 0700 directory beside the cache, so that images are hard-linked into it, not copied."""
    (CACHE / "tests").mkdir(parents=True, exist_ok=True)
    path = Path(tempfile.mkdtemp(dir=CACHE / "tests"))
    try:
        yield path
    finally:
        shutil.rmtree(path)


@contextmanager
def full_disk(directory):
    """Fill the disk completely and at once, so that the server gets no warning."""
    with open(os.open(directory, os.O_TMPFILE | os.O_WRONLY), "wb") as file:
        size, step = 0, 1 << 30
        while step >= 4096:
            try:
                os.posix_fallocate(file.fileno(), size, step)
                size += step
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                step //= 4
        yield


def command_line(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    return b""


def machines(data_dir):
    return sorted(path.name for part in ("machines", "trash") for path in data_dir.glob(f"local/{part}/*"))


def loop_devices(data_dir):
    found = []
    for file in Path("/sys/block").glob("loop*/loop/backing_file"):
        with suppress(OSError):
            if file.read_text().startswith(f"{data_dir}/"):
                found.append(file.parts[3])
    return found


def _cgroup_name(data_dir):
    info = (data_dir / "local").stat()
    return f"sandlot-{info.st_dev:x}-{info.st_ino:x}"


def cgroups(data_dir):
    """The data directory's cgroups, and the watcher's files that replace them."""
    group = _cgroup_name(data_dir)
    real = [path for path, _, _ in os.walk("/sys/fs/cgroup") if f"/{group}/" in path]
    return real + [str(path) for path in data_dir.glob("local/watched/*")]


def processes(data_dir):
    """The pids in the data directory's sandboxes, and those whose command line names the directory."""
    found, group = [], _cgroup_name(data_dir)
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command = command_line(process.name)
            if command and (f"/{group}/" in (process / "cgroup").read_text() or bytes(data_dir) in command):
                found.append(int(process.name))
    if (data_dir / "local/watched").exists():
        found += pids_by_mount_source(f"{group}-")
    return found


def mounts(data_dir, pid="self"):
    return [line for line in Path(f"/proc/{pid}/mountinfo").read_text().splitlines() if str(data_dir) in line]


def leaked_resources(data_dir):
    """Resources that must be gone once no sandbox or server runs. Empty if nothing leaked."""
    if not (data_dir / "local").exists():
        return {}
    found = {probe.__name__: probe(data_dir) for probe in (loop_devices, cgroups, processes, mounts)}
    return {kind: things for kind, things in found.items() if things}

"""A program for `doctor`: it tries the steps of a sandbox's start, and prints each one's error as JSON.

It runs in mount and network namespaces of its own, so it changes nothing on the host and sends no packet.
Its arguments are the runtime and the directory to try a disk image in. An empty one skips that trial.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local import crun, disk, host, ids, oci, syscalls
from sandlot.gateway.netlink import LOOPBACK, Netlink
from sandlot.model.errors import SandlotError, SetupError

_STAGE = "/dev/shm"  # as at a real start
_TIMEOUT = 60  # seconds


def _network() -> None:
    with Netlink() as kernel, open("/proc/self/ns/net", "rb") as own:
        kernel.set_up(LOOPBACK)
        kernel.add_veth("a", bytes([2, 0, 0, 0, 0, 1]), "b", bytes([2, 0, 0, 0, 0, 2]), own.fileno(), 1500)
        kernel.deliver_marked(1, 1)


def _disk(parent: str) -> None:
    """An ext4 image on a loop device, as the upper layer of an overlay on a directory beside it."""
    with tempfile.TemporaryDirectory(prefix=".sandlot-doctor-", dir=parent) as name:
        scratch = Path(name)
        for directory in "image", "disk":
            (scratch / directory).mkdir()
        disk.format_disk(scratch / "disk.img", 16)
        with disk.attached(scratch / "disk.img") as device:
            syscalls.mount(device, f"{scratch}/disk", "ext4", 0, disk.MOUNT_OPTIONS)
        try:
            os.chdir(scratch)
            for directory in "upper", "work", "root":
                os.mkdir(f"disk/{directory}")
            layers = "lowerdir=image,upperdir=disk/upper,workdir=disk/work"
            syscalls.mount("overlay", "disk/root", "overlay", 0, layers)
        finally:
            syscalls.umount2(f"{scratch}/disk", syscalls.MNT_DETACH)


def _runtime(runtime: str) -> None:
    """Run the host's `true` under a sandbox's spec, without a cgroup."""
    program, first_id = host.program("true"), ids.first_id()
    syscalls.mount("stage", _STAGE, "tmpfs", 0, "mode=755,size=1m")
    os.chdir(_STAGE)
    os.umask(0o022)
    os.mkdir("root")
    os.chown("root", first_id, first_id)
    for name in "usr", "bin", "sbin", "lib", "lib64", "nix":
        if os.path.isdir(f"/{name}"):
            os.mkdir(f"root/{name}")
            syscalls.mount(f"/{name}", f"root/{name}", flags=syscalls.MS_BIND | syscalls.MS_REC)
    spec = oci.spec(
        root=f"{_STAGE}/root",
        binds={},
        cgroup="",
        extents=ids.extents(first_id),
        open_files=min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1024),
    )
    # Where it is one of BusyBox's links, its name matters.
    spec["process"]["args"] = [os.path.join(os.path.realpath(os.path.dirname(program)), "true")]
    Path("config.json").write_text(json.dumps(spec))
    with suppress(OSError):  # as at a real start: crun refuses a host that has both cgroup versions
        syscalls.umount2("/sys/fs/cgroup/unified", syscalls.MNT_DETACH)
    with suppress(OSError):  # before Linux 5.12 it cannot be done, and runc removes the cgroup that it makes
        syscalls.restrict_mount(os.open("/sys/fs/cgroup", os.O_PATH), read_only=True, recursive=True)
    no_cgroup = "--cgroup-manager=disabled" if crun.is_crun(runtime) else "--rootless=true"
    argv = [runtime, no_cgroup, "--root", f"{_STAGE}/runtime", "run", "--no-new-keyring", "sandlot-doctor"]
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_TIMEOUT)
    if done.returncode:
        raise SetupError(done.stderr.strip()[-400:] or f"exit code {done.returncode}")


def _error_of(trial: Callable[[], None]) -> str:
    try:
        trial()
    except (OSError, SandlotError, subprocess.TimeoutExpired) as error:
        return " ".join(str(error).split()).rstrip(".")
    return ""


def _isolate() -> None:
    syscalls.unshare(syscalls.CLONE_NEWNS | syscalls.CLONE_NEWNET)
    syscalls.mount("", "/", flags=syscalls.MS_REC | syscalls.MS_SLAVE)


def _main(runtime: str, disks: str) -> dict[str, str]:
    if error := _error_of(_isolate):
        return {"namespaces": error}
    errors = {"network": _error_of(_network)}
    if disks:
        errors["disk"] = _error_of(lambda: _disk(disks))
    if runtime:  # last, as its stage may cover the directory for disks
        errors["runtime"] = _error_of(lambda: _runtime(runtime))
    return errors


if __name__ == "__main__":
    print(json.dumps(_main(*sys.argv[1:])))

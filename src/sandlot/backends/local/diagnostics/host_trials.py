"""A program for `doctor` that tries each step of a sandbox's start, and prints the errors as JSON.

It runs in its own mount and network namespaces, so it changes nothing on the host and sends no packets. Its
arguments are the runtime and a directory for a test disk image. An empty argument skips that trial.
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

from sandlot.backends.local import host, id_maps, syscalls
from sandlot.backends.local.disks import loop_devices
from sandlot.backends.local.runtime import crun, oci
from sandlot.gateway.netlink import LOOPBACK, Netlink
from sandlot.model.errors import SandlotError, SetupError

_STAGING_DIR = "/dev/shm"  # as at a real start
_TIMEOUT = 60  # seconds


def _try_network() -> None:
    with Netlink() as netlink, open("/proc/self/ns/net", "rb") as own:
        netlink.set_link_up(LOOPBACK)
        netlink.add_veth("a", bytes([2, 0, 0, 0, 0, 1]), "b", bytes([2, 0, 0, 0, 0, 2]), own.fileno(), 1500)
        netlink.route_marked_locally(1, 1)


def _try_disk(parent: str) -> None:
    """Mount an ext4 image on a loop device, and use it as an overlay's upper layer."""
    with tempfile.TemporaryDirectory(prefix=".sandlot-doctor-", dir=parent) as name:
        scratch = Path(name)
        for directory in "image", "disk":
            (scratch / directory).mkdir()
        loop_devices.format_disk(scratch / "disk.img", 16)
        with loop_devices.attach_loop_device(scratch / "disk.img") as device:
            syscalls.mount(device, f"{scratch}/disk", "ext4", 0, loop_devices.MOUNT_OPTIONS)
        try:
            os.chdir(scratch)
            for directory in "upper", "work", "root":
                os.mkdir(f"disk/{directory}")
            layers = "lowerdir=image,upperdir=disk/upper,workdir=disk/work"
            syscalls.mount("overlay", "disk/root", "overlay", 0, layers)
        finally:
            syscalls.umount2(f"{scratch}/disk", syscalls.MNT_DETACH)


def _try_runtime(runtime: str) -> None:
    """Run the host's `true` under a sandbox's spec, without a cgroup."""
    program, first_id = host.find_program("true"), id_maps.first_id()
    syscalls.mount("stage", _STAGING_DIR, "tmpfs", 0, "mode=755,size=1m")
    os.chdir(_STAGING_DIR)
    os.umask(0o022)
    os.mkdir("root")
    os.chown("root", first_id, first_id)
    for name in "usr", "bin", "sbin", "lib", "lib64", "nix":
        if os.path.isdir(f"/{name}"):
            os.mkdir(f"root/{name}")
            syscalls.mount(f"/{name}", f"root/{name}", flags=syscalls.MS_BIND | syscalls.MS_REC)
    spec = oci.build_spec(
        root=f"{_STAGING_DIR}/root",
        binds={},
        cgroup="",
        id_mappings=id_maps.id_map(first_id),
        open_files=min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1024),
    )
    # Keep the name `true`: it may be a link to BusyBox, which dispatches on the name.
    spec["process"]["args"] = [os.path.join(os.path.realpath(os.path.dirname(program)), "true")]
    Path("config.json").write_text(json.dumps(spec))
    with suppress(OSError):  # as at a real start: crun refuses a host that has both cgroup versions
        syscalls.umount2("/sys/fs/cgroup/unified", syscalls.MNT_DETACH)
    with suppress(OSError):  # fails before Linux 5.12; runc then removes the cgroup that it creates
        syscalls.restrict_mount(os.open("/sys/fs/cgroup", os.O_PATH), read_only=True, recursive=True)
    no_cgroup = "--cgroup-manager=disabled" if crun.is_crun(runtime) else "--rootless=true"
    argv = [
        runtime,
        no_cgroup,
        "--root",
        f"{_STAGING_DIR}/runtime",
        "run",
        "--no-new-keyring",
        "sandlot-doctor",
    ]
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_TIMEOUT)
    if done.returncode:
        raise SetupError(done.stderr.strip()[-400:] or f"exit code {done.returncode}")


def _run_trial(trial: Callable[[], None]) -> str:
    try:
        trial()
    except (OSError, SandlotError, subprocess.TimeoutExpired) as error:
        return " ".join(str(error).split()).rstrip(".")
    return ""


def _isolate() -> None:
    syscalls.unshare(syscalls.CLONE_NEWNS | syscalls.CLONE_NEWNET)
    syscalls.mount("", "/", flags=syscalls.MS_REC | syscalls.MS_SLAVE)


def _main(runtime: str, disks: str) -> dict[str, str]:
    if error := _run_trial(_isolate):
        return {"namespaces": error}
    errors = {"network": _run_trial(_try_network)}
    if disks:
        errors["disk"] = _run_trial(lambda: _try_disk(disks))
    if runtime:  # last, because its staging mount may hide the disk directory
        errors["runtime"] = _run_trial(lambda: _try_runtime(runtime))
    return errors


if __name__ == "__main__":
    print(json.dumps(_main(*sys.argv[1:])))

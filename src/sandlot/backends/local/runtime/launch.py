"""Mounts a sandbox's root file system and starts the OCI runtime on it.

This runs on a thread with its own mount namespace, which ends with the thread. After that only the sandbox
holds the mounts: when its last process exits, the kernel unmounts the disk and frees the loop device. So the
host's mount table never changes, and a crash cannot leak a mount.
"""

import asyncio
import json
import os
import resource
import select
import signal
import stat
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from sandlot.backends.local import id_maps
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.disks.image_driver import ImageDiskDriver
from sandlot.backends.local.disks.interface import DiskDriver
from sandlot.backends.local.runtime import crun, kit, oci, procfs, sealed_binary
from sandlot.model.errors import SandboxFault
from sandlot.model.sandbox import Limits

T = TypeVar("T")

# The runtime accesses the mounts as the sandbox's root user, who is unprivileged on the host and cannot
# traverse a private home. So they are staged on a tmpfs, over a directory that every host has and this code
# does not need.
_STAGING_DIR = "/dev/shm"
_TIMEOUT = 60  # seconds
_UNUSED_HIERARCHIES = "blkio", "hugetlb", "misc", "net_cls", "perf_event", "rdma", "systemd", "unified"
_SIGNALS = tuple(signal.valid_signals())
_GO_ENV = {"GOGC": "off", "GOMAXPROCS": "1"}  # runc is short-lived, so GC and threads only slow it


@dataclass(frozen=True, slots=True)
class LaunchPlan:
    runtime: str
    name: str
    disk: Path
    image: Path
    layer: Path  # the overlay layer above the image
    kit: Path
    files: dict[str, Path]  # read-only bind mounts, keyed by their path in the sandbox
    cgroup: str | None
    first_id: int
    listener: int = -1
    disks: DiskDriver = field(default_factory=lambda: ImageDiskDriver(Path()))
    mark: str = "overlay"  # the source name of its root mount
    limits: Limits | None = None  # for the size of /dev/shm


async def run_in_new_thread(work: Callable[[], T]) -> T:
    """Run `work` on a new thread. Work that changes its thread's namespaces must not use a pool."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="namespace").start()
    return await asyncio.wrap_future(future)


def launch(plan: LaunchPlan) -> int:
    """Start the agent, and return its PID. Call this through `run_in_new_thread`."""
    spec = stage_rootfs(plan)
    if not plan.cgroup:
        _make_cgroupfs_read_only()
    else:
        _unmount_unused_hierarchies()
    with ExitStack() as stack:
        inherited = [plan.listener]
        for name in procfs.AGENT_SERVED_FILES:
            inherited.append(procfs.create_served_file(name, plan.first_id))
            stack.callback(os.close, inherited[-1])
            spec["mounts"].append(
                oci.bind_mount(f"/proc/{name}", f"{_STAGING_DIR}/{name}", "ro", "nosuid", "nodev")
            )
        Path("config.json").write_text(json.dumps(spec))
        procfs.reset_uptime()
        pid = _run(plan, inherited)
    _mount_boot_id(pid)
    return pid


def stage_rootfs(plan: LaunchPlan) -> dict[str, Any]:
    """Mount the root for this thread only, chdir to the staging directory, and return the OCI spec."""
    sys.unshare(sys.CLONE_NEWNS)
    sys.mount("", "/", flags=sys.MS_REC | sys.MS_SLAVE)
    binds = _stage(plan)
    # No higher than Docker's default.
    open_files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1 << 20)
    return oci.build_spec(
        root=f"{_STAGING_DIR}/root",
        binds=binds,
        cgroup=plan.cgroup or "",
        id_mappings=id_maps.id_map(plan.first_id),
        open_files=open_files,
        limits=plan.limits,
    )


@contextmanager
def proc_fd_path(path: Path) -> Iterator[str]:
    """Yield an alias for the path that the staging mount cannot hide."""
    fd = os.open(path, os.O_PATH)
    try:
        yield f"/proc/{os.getpid()}/fd/{fd}"
    finally:
        os.close(fd)


def _stage(plan: LaunchPlan) -> dict[str, str]:
    sources = {"image": plan.image, "layer": plan.layer, "kit": plan.kit}
    binds = {kit.MOUNT: f"{_STAGING_DIR}/kit", kit.STATE: f"{_STAGING_DIR}/disk/state"}
    for number, (path, source) in enumerate(plan.files.items()):
        sources[f"file{number}"] = source
        binds[path] = f"{_STAGING_DIR}/file{number}"

    with ExitStack() as stack:
        # Open these before mounting the staging tmpfs, which might hide them.
        mount_disk = stack.enter_context(plan.disks.attach(plan.disk))
        trees = {}
        for name, source in sources.items():
            trees[name] = sys.open_tree(str(source))
            stack.callback(os.close, trees[name])
        sys.mount("stage", _STAGING_DIR, "tmpfs", sys.MS_NOSUID | sys.MS_NODEV, "mode=755,size=1m")
        os.chdir(_STAGING_DIR)
        os.umask(0o022)  # like the working directory, this is now per thread
        for name in "image", "layer", "kit", "disk", "root":
            os.mkdir(name)
        for name, tree in trees.items():
            if not os.path.exists(name):
                os.mkdir(name) if stat.S_ISDIR(os.stat(tree).st_mode) else Path(name).touch()
            sys.move_mount(tree, name)
            sys.mount(
                "", name, flags=sys.MS_REMOUNT | sys.MS_BIND | sys.MS_RDONLY | sys.MS_NOSUID | sys.MS_NODEV
            )
        mount_disk("disk")

    for name, mode in ("upper", 0o755), ("work", 0o700), ("state", 0o700):
        os.makedirs(f"disk/{name}", mode, exist_ok=True)
        os.chown(f"disk/{name}", plan.first_id, plan.first_id)
    # With index=off a disk depends only on its image's content, so both can be copied to another host.
    layers = "lowerdir=layer:image,upperdir=disk/upper,workdir=disk/work,index=off,metacopy=off"
    options = f"{layers},{plan.disks.overlay_options}"
    sys.mount(plan.mark, "root", "overlay", sys.MS_NODEV | sys.MS_NOATIME, options)
    return binds


def _make_cgroupfs_read_only() -> None:
    """Stop runc from creating a cgroup. It does so even when asked for none, and that would leak."""
    tree = os.open("/sys/fs/cgroup", os.O_PATH)
    try:
        sys.restrict_mount(tree, read_only=True, recursive=True)
    finally:
        os.close(tree)


def _unmount_unused_hierarchies() -> None:
    """Hide unused v1 hierarchies. runc creates, joins and mounts a cgroup in each one it sees."""
    for name in _UNUSED_HIERARCHIES:
        with suppress(OSError):  # the host lacks it, or a non-root user may not unmount it
            sys.umount2(f"/sys/fs/cgroup/{name}", sys.MNT_DETACH)


def _run(plan: LaunchPlan, inherited: list[int]) -> int:
    """The agent gets the `inherited` descriptors from 3 up."""
    # The runtime's state is lost with the staging mount. The sandbox is then managed through its cgroup.
    argv = [plan.runtime, "--root", f"{_STAGING_DIR}/runtime", "run", "--detach", "--no-new-keyring"]
    argv += ["--pid-file", f"{_STAGING_DIR}/pid", "--preserve-fds", str(len(inherited)), plan.name]
    files = [
        *((os.POSIX_SPAWN_DUP2, fd, kit.LISTENER_FD + number) for number, fd in enumerate(inherited)),
        (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
        (os.POSIX_SPAWN_OPEN, 1, "log", os.O_WRONLY | os.O_CREAT, 0o600),
        (os.POSIX_SPAWN_DUP2, 1, 2),
    ]
    with sealed_binary.executable(plan.runtime) as executable:
        program, argv = crun.adapt_command(executable, argv, plan.cgroup)
        runtime = os.posix_spawn(
            program, argv, _GO_ENV, file_actions=files, setsid=True, setsigmask=(), setsigdef=_SIGNALS
        )
    handle = os.pidfd_open(runtime)
    try:
        poller = select.poll()
        poller.register(handle, select.POLLIN)
        if not poller.poll(_TIMEOUT * 1000):
            os.kill(runtime, signal.SIGKILL)
    finally:
        os.close(handle)
    if os.waitpid(runtime, 0)[1]:
        output = Path("log").read_text(errors="replace").strip()[-1000:] or "no output"
        raise SandboxFault(f"{os.path.basename(plan.runtime)} could not start the sandbox: {output}")
    return int(Path("pid").read_text())


def _mount_boot_id(pid: int) -> None:
    """Give the sandbox a new boot_id, which programs use to detect a restart.

    runc refuses this mount, so it is made here, before any workload runs.
    """
    Path("boot_id").write_text(f"{uuid.uuid4()}\n")
    with ExitStack() as stack:
        tree = sys.open_tree("boot_id")
        stack.callback(os.close, tree)
        sys.setns(stack.enter_context(open(f"/proc/{pid}/ns/mnt", "rb")).fileno(), sys.CLONE_NEWNS)
        sys.move_mount(tree, "/proc/sys/kernel/random/boot_id")

"""Mounting a sandbox's root and starting the runtime on it.

All of it happens on a thread with a mount namespace of its own, which ends with the thread. From then on
only the sandbox holds its mounts: when its last process dies the kernel unmounts the disk and frees the
loop device. So the host's mount table never changes, and no crash can leak a mount.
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

# The runtime reaches the mounts as the sandbox's root, who is nobody on the host and could not pass through
# a private home. So they are staged on a tmpfs, over a directory that every host has and nothing here needs.
_STAGING_DIR = "/dev/shm"
_TIMEOUT = 60  # seconds
_UNUSED_HIERARCHIES = "blkio", "hugetlb", "misc", "net_cls", "perf_event", "rdma", "systemd", "unified"
_SIGNALS = tuple(signal.valid_signals())
_GO_ENV = {"GOGC": "off", "GOMAXPROCS": "1"}  # runc lives for moments: collecting and threads only slow it


@dataclass(frozen=True, slots=True)
class LaunchPlan:
    runtime: str
    name: str
    disk: Path
    image: Path
    layer: Path  # lies over the image
    kit: Path
    files: dict[str, Path]  # to show read-only in the sandbox, by their path there
    cgroup: str | None
    first_id: int
    listener: int = -1
    disks: DiskDriver = field(default_factory=lambda: ImageDiskDriver(Path()))
    mark: str = "overlay"  # the source of its root mount
    limits: Limits | None = None  # for the size of /dev/shm


async def run_in_new_thread(work: Callable[[], T]) -> T:
    """For work that changes its thread's namespaces, and so must not run on one that is used again."""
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
    """Start the agent, and return its process id. Call it through `on_own_thread`."""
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
    """Mount the sandbox's root for this thread alone, which is left in the stage. Returns the OCI spec."""
    sys.unshare(sys.CLONE_NEWNS)
    sys.mount("", "/", flags=sys.MS_REC | sys.MS_SLAVE)
    binds = _stage(plan)
    open_files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1 << 20)  # at most Docker's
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
    """A name for it that the stage cannot cover."""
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
        # Taken before the stage goes up, which might cover them.
        mount_disk = stack.enter_context(plan.disks.attach(plan.disk))
        trees = {}
        for name, source in sources.items():
            trees[name] = sys.open_tree(str(source))
            stack.callback(os.close, trees[name])
        sys.mount("stage", _STAGING_DIR, "tmpfs", sys.MS_NOSUID | sys.MS_NODEV, "mode=755,size=1m")
        os.chdir(_STAGING_DIR)
        os.umask(0o022)  # like the directory, this is now the thread's own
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
    # With no index a disk depends on its image's content only, so both can be copied to another machine.
    layers = "lowerdir=layer:image,upperdir=disk/upper,workdir=disk/work,index=off,metacopy=off"
    options = f"{layers},{plan.disks.overlay_options}"
    sys.mount(plan.mark, "root", "overlay", sys.MS_NODEV | sys.MS_NOATIME, options)
    return binds


def _make_cgroupfs_read_only() -> None:
    """Asked for none, runc still makes one wherever it can, and no one would remove that."""
    tree = os.open("/sys/fs/cgroup", os.O_PATH)
    try:
        sys.restrict_mount(tree, read_only=True, recursive=True)
    finally:
        os.close(tree)


def _unmount_unused_hierarchies() -> None:
    """On cgroup v1 runc makes, joins and mounts a cgroup in each that it sees, used or not."""
    for name in _UNUSED_HIERARCHIES:
        with suppress(OSError):  # the host has none such, or an account may not
            sys.umount2(f"/sys/fs/cgroup/{name}", sys.MNT_DETACH)


def _run(plan: LaunchPlan, inherited: list[int]) -> int:
    """The agent gets the `inherited` descriptors from 3 up."""
    # The runtime's state goes with the stage: from here on the sandbox is managed through its cgroup.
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
        output = Path("log").read_text(errors="replace").strip()[-1000:] or "it said nothing"
        raise SandboxFault(f"{os.path.basename(plan.runtime)} could not start the sandbox: {output}")
    return int(Path("pid").read_text())


def _mount_boot_id(pid: int) -> None:
    """Programs tell a restart by it. runc refuses this mount, so it is made before any workload runs."""
    Path("boot_id").write_text(f"{uuid.uuid4()}\n")
    with ExitStack() as stack:
        tree = sys.open_tree("boot_id")
        stack.callback(os.close, tree)
        sys.setns(stack.enter_context(open(f"/proc/{pid}/ns/mnt", "rb")).fileno(), sys.CLONE_NEWNS)
        sys.move_mount(tree, "/proc/sys/kernel/random/boot_id")

"""Makes a non-root account root of a user namespace, where the rest of the backend runs unchanged.

Sandboxes can be managed only from the namespace that started them. So a new server joins their namespace,
which the watcher keeps alive between servers.

Run as a program, this module runs its arguments as a command in a new namespace.
"""

import errno
import fcntl
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from sandlot.backends.local import host, id_maps, processes, syscalls
from sandlot.backends.local.cgroups import cgroup_tree
from sandlot.backends.local.disks import loop_devices
from sandlot.model.errors import SetupError

_NS_GET_PARENT = 0xB702
# Each sysctl, the value that disables user namespaces, and a value that enables them.
_USERNS_SYSCTLS = (
    ("user.max_user_namespaces", "0", "65536"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
)


def prepare(data_dir: Path) -> None:
    """Like `enter`, but first get a cgroup from systemd, which does not know the mapped user."""
    if os.geteuid():
        cgroup_tree.delegated_controllers()
    enter(data_dir)


def enter(data_dir: Path | None = None) -> None:
    """Enter the user namespace, unless already root. Call this before starting any thread.

    Raises SetupError if the data directory belongs to another user.
    """
    root = data_dir / "local" if data_dir else None
    if os.geteuid() == 0:
        if root:
            id_maps.check_record(root, None if id_maps.is_root() else id_maps.mapped_subordinate_ids())
        return
    record = id_maps.read_record(root) if root else None
    subordinate = id_maps.granted_subordinate_ids(record.subordinate if record else None)
    if root:
        id_maps.check_record(root, subordinate)
    if not (root and record and _join_existing(root)):
        _create_namespace(subordinate)
    _check_privilege()


def has_sandboxes(data_dir: Path) -> bool:
    """Whether any sandbox of this data directory is running or paused."""
    root = data_dir / "local"
    return any(map(loop_devices.is_attached, root.glob("machines/*/disk.img"))) or any(
        processes.machine_pids(root)
    )


def enable_command() -> str | None:
    """Return the command that enables unprivileged user namespaces, if the host disables them."""
    for name, off, on in _USERNS_SYSCTLS:
        with suppress(OSError):
            if Path("/proc/sys", name.replace(".", "/")).read_text().strip() == off:
                return f"echo {name}={on} | sudo tee -a /etc/sysctl.d/60-sandlot.conf && sudo sysctl --system"
    return None


def _userns_error(error: OSError) -> SetupError:
    if error.errno == errno.EINVAL and threading.active_count() > 1:
        return SetupError("a process that has threads cannot enter a user namespace. Start the server first.")
    fix = f"Run: {command}" if (command := enable_command()) else "In a container, allow them, or use root."
    return SetupError(f"this host lets no ordinary account use user namespaces ({error.strerror}). {fix}")


def _create_namespace(subordinate: id_maps.SubordinateIds) -> None:
    # The helpers are setuid, which works only outside the new namespace. So start them first, and let them
    # wait.
    script = 'read go && "$1" $3 0 $4 1 1 $5 $8 && "$2" $3 0 $6 1 1 $7 $8'
    count = id_maps.granted_count(subordinate)
    numbers = os.getpid(), os.geteuid(), subordinate[0], os.getegid(), subordinate[1], count
    helpers = host.find_program("newuidmap"), host.find_program("newgidmap")
    argv = ["/bin/sh", "-c", script, "map", *helpers, *map(str, numbers)]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as mapper:
        try:
            syscalls.unshare(syscalls.CLONE_NEWUSER)
        except OSError as error:
            raise _userns_error(error) from None
        output = mapper.communicate("\n")[1].strip()
    if mapper.returncode and enable_command():
        raise _userns_error(OSError(errno.EPERM, output))
    if mapper.returncode:
        raise SetupError(
            f"the account's subordinate ids could not be mapped: {output}. newuidmap and newgidmap must be "
            "able to gain privilege: run this with no NoNewPrivileges, and in the account's primary group."
        )


def _join_existing(root: Path) -> bool:
    for pid, depth in _member_processes(root):
        with ExitStack() as stack:
            try:
                namespace = os.open(f"/proc/{pid}/ns/user", os.O_RDONLY)
                stack.callback(os.close, namespace)
                for _ in range(depth):
                    stack.callback(os.close, namespace := fcntl.ioctl(namespace, _NS_GET_PARENT))
            except OSError:  # it has just ended
                continue
            try:
                syscalls.setns(namespace, syscalls.CLONE_NEWUSER)
            except OSError as error:
                raise _userns_error(error) from None
            return True
    return False


def _member_processes(root: Path) -> Iterator[tuple[int, int]]:
    """Yield this data directory's PIDs, each with its depth below the server's user namespace."""
    yield from ((pid, 1) for pid in processes.machine_pids(root))
    for name in "watcher", "gateway":
        if pid := processes.find_helper_pid(root, name):
            yield pid, 0


def _check_privilege() -> None:
    """Check that the namespace is usable. AppArmor may allow creating it, but deny its capabilities."""
    failures: list[OSError] = []

    def attempt() -> None:
        try:
            syscalls.unshare(syscalls.CLONE_NEWNS)
        except OSError as error:
            failures.append(error)

    (thread := threading.Thread(target=attempt)).start()
    thread.join()
    if failures:
        raise _userns_error(failures[0])


if __name__ == "__main__":
    try:
        if os.geteuid():
            cgroup_tree.delegated_controllers()
        enter()
    except SetupError as failure:
        sys.exit(f"sandlot: {failure}")
    os.execvp(sys.argv[1], sys.argv[1:])

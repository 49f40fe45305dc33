"""Places the sandboxes' cgroups under the server's own cgroup, or in a systemd scope."""

import errno
import functools
import math
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from sandlot.backends.local import host, id_maps
from sandlot.backends.local.cgroups.cgroup import Cgroup
from sandlot.backends.local.cgroups.interface import ResourceControlFactory
from sandlot.backends.local.cgroups.prewarmer import CgroupPrewarmer
from sandlot.model.errors import SetupError

_ROOT = Path("/sys/fs/cgroup")
_LEAF = "sandlot-server"
_V1_REQUIRED = {"cpu", "cpuacct", "memory", "pids", "freezer"}
_V2_REQUIRED = {"cpu", "memory", "pids"}
_V2_ROOTLESS_REQUIRED = {"memory", "pids"}  # every systemd version delegates these to users
_STOP_TIMEOUT = 10  # seconds


def is_v2() -> bool:
    return (_ROOT / "cgroup.controllers").exists()


def missing_controllers() -> set[str]:
    if not is_v2():
        return _V1_REQUIRED - _cgroup_directories().keys()
    return _V2_REQUIRED - set((_ROOT / "cgroup.controllers").read_text().split())


@functools.cache
def delegated_controllers() -> tuple[frozenset[str], str]:
    """Claim a cgroup for a non-root user. Return its controllers, and advice on getting the others."""
    if not is_v2():
        own = {name: path for name, path in _cgroup_directories().items() if name}
        if own.keys() >= _V1_REQUIRED and all(
            os.access(path, os.W_OK) for path in _cgroup_directories().values()
        ):
            return frozenset(own), ""
        return frozenset(), "cgroup v1 gives accounts none. Boot with systemd.unified_cgroup_hierarchy=1."
    try:
        controllers = frozenset((_claim_v2() / "cgroup.subtree_control").read_text().split())
    except (SetupError, OSError) as error:
        if not Path("/run/systemd/system").is_dir():
            return frozenset(), f"Start it in a cgroup that the account owns ({error})."
        return frozenset(), (
            "Run: sudo apt-get install dbus-user-session && sudo loginctl enable-linger "
            f"{id_maps.account_name()}, and start it from a login or a user unit."
        )
    return controllers, (
        "Run: sudo mkdir -p /etc/systemd/system/user@.service.d && printf '[Service]\\nDelegate=cpu memory "
        "pids\\n' | sudo tee /etc/systemd/system/user@.service.d/delegate.conf, and reboot."
    )


class CgroupTree(ResourceControlFactory):
    own: Cgroup

    def __init__(self, group: str) -> None:
        """`group` separates this server's sandboxes from those of other servers in the same cgroup."""
        self._group = group
        if is_v2():
            home = _claim_v2()
            self._parent_directories = {"": str(home)}
            self.own = _memory_limiting_cgroup(home)
        else:
            self._parent_directories = _cgroup_directories()
            self.own = Cgroup.from_directories(self._parent_directories)
        self.memory_limit = self.own.memory_limit()
        self._groups = {f"{home}/{group}" for home in self._parent_directories.values()}
        self._prewarmer = CgroupPrewarmer(
            f"{_cgroup_directories()['']}/cgroup.threads"
            if is_v2()
            else f"{self._parent_directories['pids']}/tasks"
        )

    def prewarm(self) -> None:
        self._prewarmer.prewarm()

    def allocate(self, machine: str) -> tuple[Cgroup, str]:
        name = f"{self._group}/{machine}"
        cgroup = Cgroup.from_directories(
            {controller: f"{home}/{name}" for controller, home in self._parent_directories.items()}
        )
        # On v1 runc puts a relative path under its own cgroup, in each hierarchy.
        return cgroup, cgroup.directories[""].removeprefix(str(_ROOT)) if is_v2() else name

    def from_run_state(self, directory: Path, run: dict[str, Any]) -> Cgroup | None:
        if not self.owns(cgroup := Cgroup.from_directories(run["cgroup"])):
            return None
        self.track_group(cgroup)
        return cgroup

    def owns(self, cgroup: Cgroup) -> bool:
        """Whether this server owns the cgroup. A copied data directory names the original's cgroups."""
        return cgroup.is_in_group(self._group)

    def track_group(self, cgroup: Cgroup) -> None:
        """Remember a previous server's group for `prune`. That server may have run in another cgroup."""
        self._groups.update(os.path.dirname(path) for path in cgroup.directories.values())

    def prune(self) -> None:
        """Remove the groups that contain no sandbox."""
        self._prewarmer.close()
        for group in self._groups:
            with suppress(OSError):
                os.rmdir(group)


def child_cgroup(path: str) -> Cgroup:
    """Resolve a relative `cgroupsPath` on cgroup v1."""
    return Cgroup.from_directories(
        {controller: f"{home}/{path}" for controller, home in _cgroup_directories().items()}
    )


def is_writable() -> bool:
    """Whether cgroups are writable. They are read-only in an unprivileged container."""
    own = _cgroup_directories()
    return all(os.access(own.get(name, ""), os.W_OK) for name in ({""} if is_v2() else _V1_REQUIRED))


def _cgroup_directories(pid: int | str = "self") -> dict[str, str]:
    """A process's cgroup directories, by v1 controller, and under "" for v2."""
    paths = {}
    for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        paths.update(dict.fromkeys(controllers.split(","), path))
    directories = {}
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        mount, _, source = line.partition(" - ")
        root, point = mount.split()[3:5]
        kind, options = source.split()[0], source.split()[-1]
        if point.startswith(str(_ROOT)) and kind in ("cgroup", "cgroup2"):
            for controller in paths.keys() & (options.split(",") if kind == "cgroup" else [""]):
                directories[controller] = os.path.normpath(
                    f"{point}/{os.path.relpath(paths[controller], root)}"
                )
    return directories


def _memory_limiting_cgroup(home: Path) -> Cgroup:
    """Return the cgroup or ancestor with the lowest memory limit. Only v2 needs this search."""
    candidates = [
        Cgroup.from_directories({"": str(path)})
        for path in (home, *home.parents)
        if path.is_relative_to(_ROOT)
    ]
    return min(candidates, key=lambda cgroup: cgroup.memory_limit() or math.inf)


@functools.cache
def _claim_v2() -> Path:
    """Return a cgroup whose children can have limits, after moving its processes into a leaf.

    On v2, only the root cgroup can both contain processes and enable controllers for its children.
    """
    home = Path(_cgroup_directories()[""])
    if home.name == _LEAF:
        home = home.parent
    elif Path("/run/systemd/system").is_dir():
        home = _systemd_cgroup(home)
    usable = _V2_REQUIRED & set((home / "cgroup.controllers").read_text().split())
    if missing := (_V2_REQUIRED if id_maps.is_root() else _V2_ROOTLESS_REQUIRED) - usable:
        raise SetupError(
            f"the cgroup {home} lacks the controllers {', '.join(sorted(missing))}. Under systemd, give its "
            "unit Delegate=yes; in a container, make that privileged."
        )
    for _ in range(100):
        try:
            (home / "cgroup.subtree_control").write_text(" ".join(f"+{name}" for name in usable))
            return home
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EOPNOTSUPP):
                raise SetupError(f"cannot enable controllers in {home}: {error.strerror}") from None
        (home / _LEAF).mkdir(exist_ok=True)
        for pid in (home / "cgroup.procs").read_text().split():
            with suppress(ProcessLookupError):
                (home / _LEAF / "cgroup.procs").write_text(pid)
    raise SetupError(f"processes keep arriving in the cgroup {home}. Run the server in its own cgroup.")


def _systemd_cgroup(own: Path) -> Path:
    """Return a delegated cgroup. systemd reverts changes to any other, and removes it at logout."""
    delegated = {"trusted.delegate", "user.delegate"} & set(os.listxattr(own))
    if own.suffix == ".service" and (delegated or os.environ.get("SYSTEMD_EXEC_PID") == str(os.getpid())):
        # systemd starts a service in the unit's own cgroup, and cannot if that cgroup enables controllers for
        # children. With sandboxes under it the service could never restart, so they go in a sibling scope.
        if not id_maps.is_root() and f"user@{id_maps.host_uid()}.service" not in own.parts:
            raise SetupError("a system unit's account has no cgroup beside the unit's")
        slice_ = next((name for name in reversed(own.parts) if name.endswith(".slice")), "-.slice")
        return _new_scope(_spawn_placeholder(), slice_)
    if delegated and os.access(own, os.W_OK):
        return own
    return _new_scope(os.getpid(), "system.slice" if id_maps.is_root() else "app.slice")


def _spawn_placeholder() -> int:
    """Start a process that exits with this one. systemd removes a scope that has no process."""
    reader, _held_until_exit = os.pipe()
    try:
        stdin = [(os.POSIX_SPAWN_DUP2, reader, 0)]
        return os.posix_spawn(host.find_program("cat"), ["cat"], {}, file_actions=stdin, setsid=True)
    finally:
        os.close(reader)


def _new_scope(pid: int, slice_: str) -> Path:
    """Have systemd move the process into a delegated scope."""
    unit = f"sandlot-{os.urandom(4).hex()}.scope"
    manager = "org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager"
    properties = [
        f"PIDs au 1 {pid}",
        f"Slice s {slice_}",
        "Delegate b true",
        f"TasksMax t {2**64 - 1}",
        # An agent is PID 1 and ignores SIGTERM, so a host shutdown waits for this whole timeout.
        f"TimeoutStopUSec t {_STOP_TIMEOUT * 10**6}",
    ]
    arguments = unit, "fail", str(len(properties)), *" ".join(properties).split(), "0"
    call = "call", "--", *manager, "StartTransientUnit", "ssa(sv)a(sa(sv))", *arguments
    try:
        if id_maps.is_root():
            host.run("busctl", *call)
        else:  # su and cron set no XDG_RUNTIME_DIR, and a desktop's bus may not have systemd
            bus = {"DBUS_SESSION_BUS_ADDRESS": f"unix:path=/run/user/{id_maps.host_uid()}/bus"}
            host.run("busctl", "--user", *call, env=bus)
    except SetupError as error:
        raise SetupError(
            f"systemd gave the sandboxes no cgroup: {error}\n"
            "Install the package dbus, or run: systemd-run --scope -p Delegate=yes sandlot serve"
        ) from None
    for _ in range(1000):
        if (home := Path(_cgroup_directories(pid)[""])).name == unit:
            return home
        time.sleep(0.01)
    raise SetupError(f"systemd did not start {unit}. See: journalctl --unit {unit}")

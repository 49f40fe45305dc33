"""Where the sandboxes' cgroups go: under the server's own."""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local.cgroups import Cgroup
from sandlot.model.errors import SetupError

_ROOT = Path("/sys/fs/cgroup")
_LEAF = "sandlot-server"
_V1_NEEDS = {"cpu", "cpuacct", "memory", "pids", "freezer"}
_V2_NEEDS = {"cpu", "memory", "pids"}


def is_v2() -> bool:
    return (_ROOT / "cgroup.controllers").exists()


def missing_controllers() -> set[str]:
    if not is_v2():
        return _V1_NEEDS - _own().keys()
    return _V2_NEEDS - set((_ROOT / "cgroup.controllers").read_text().split())


class CgroupTree:
    def __init__(self, group: str) -> None:
        """`group` tells this server's sandboxes from those of another in the same cgroup."""
        self._group = group
        self._home = {"": str(_claim_v2())} if is_v2() else _own()
        self._groups = {f"{home}/{group}" for home in self._home.values()}
        self.own = Cgroup.at(self._home)

    def place(self, machine: str) -> tuple[Cgroup, str]:
        """A machine's cgroup, and how an OCI spec names it."""
        name = f"{self._group}/{machine}"
        cgroup = Cgroup.at({controller: f"{home}/{name}" for controller, home in self._home.items()})
        # On v1 runc puts a relative path under its own cgroup, in each hierarchy.
        return cgroup, cgroup.directories[""].removeprefix(str(_ROOT)) if is_v2() else name

    def owns(self, cgroup: Cgroup) -> bool:
        """False for one that a copied data directory names: it belongs to the original's sandbox."""
        return all(Path(path).parent.name == self._group for path in cgroup.directories.values())

    def remember(self, cgroup: Cgroup) -> None:
        """Note where an earlier server, which may have lived in another cgroup, put its group."""
        self._groups.update(os.path.dirname(path) for path in cgroup.directories.values())

    def prune(self) -> None:
        """Remove the groups that no sandbox is left in."""
        for group in self._groups:
            with suppress(OSError):
                os.rmdir(group)


def _own() -> dict[str, str]:
    """This process's cgroup directories, by v1 controller, and under "" for v2."""
    paths = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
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


def _claim_v2() -> Path:
    """A cgroup that may have limited children, with the server moved into a leaf of it.

    On v2 a cgroup other than the root cannot both hold processes and pass controllers down.
    """
    home = Path(_own()[""])
    if home.name == _LEAF:
        home = home.parent
    elif Path("/run/systemd/system").is_dir() and not _is_delegated(home):
        home = _ask_systemd(home)
    if missing := _V2_NEEDS - set((home / "cgroup.controllers").read_text().split()):
        raise SetupError(
            f"the cgroup {home} lacks the controllers {', '.join(sorted(missing))}. Under systemd, run the "
            "server in a unit with Delegate=yes; in a container, make it privileged."
        )
    for _ in range(100):
        try:
            (home / "cgroup.subtree_control").write_text(" ".join(f"+{name}" for name in _V2_NEEDS))
            return home
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EOPNOTSUPP):
                raise SetupError(f"cannot enable controllers in {home}: {error.strerror}") from None
        (home / _LEAF).mkdir(exist_ok=True)
        for pid in (home / "cgroup.procs").read_text().split():
            with suppress(ProcessLookupError):
                (home / _LEAF / "cgroup.procs").write_text(pid)
    raise SetupError(f"processes keep arriving in the cgroup {home}. Give the server one of its own.")


def _is_delegated(cgroup: Path) -> bool:
    return bool({"trusted.delegate", "user.delegate"} & set(os.listxattr(cgroup)))


def _ask_systemd(current: Path) -> Path:
    """Move into a delegated scope: systemd would undo changes in any other, and end it with the login."""
    unit = f"sandlot-{os.urandom(4).hex()}.scope"
    manager = "org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager"
    properties = f"3 PIDs au 1 {os.getpid()} Delegate b true TasksMax t {2**64 - 1}".split()
    try:
        host.run(
            "busctl",
            "call",
            *manager,
            "StartTransientUnit",
            "ssa(sv)a(sa(sv))",
            unit,
            "fail",
            *properties,
            "0",
        )
    except SetupError as error:
        raise SetupError(
            f"systemd gave the server no cgroup of its own: {error}\n"
            "Start it as: systemd-run --scope -p Delegate=yes sandlot serve"
        ) from None
    for _ in range(1000):
        if (home := Path(_own()[""])) != current:
            return home
        time.sleep(0.01)
    raise SetupError(f"systemd did not move the server into {unit}.")

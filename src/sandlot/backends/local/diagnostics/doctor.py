"""Checks what this host can enforce, and suggests a fix for each problem."""

import json
import os
import platform
import re
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from sandlot.backends.local import host, id_maps
from sandlot.backends.local.cgroups import cgroup_tree, enforcement
from sandlot.backends.local.diagnostics import host_advice, host_storage, proxy_check
from sandlot.backends.local.gvisor import connections, runsc
from sandlot.backends.local.network import veth
from sandlot.backends.local.rootless import user_namespace
from sandlot.model.errors import SetupError
from sandlot.settings import packages, portable_python
from sandlot.settings.schema import Settings

_CAP_SYS_ADMIN = 21
_SQL_FEATURE_PROBE = (
    "CREATE TABLE t (a PRIMARY KEY); INSERT INTO t VALUES (json('1')) ON CONFLICT (a) DO NOTHING"
)


@dataclass(frozen=True, slots=True)
class Check:
    name: str
    ok: bool
    detail: str
    fix: str
    required: bool = True  # the server does not start without it


def require_supported_host(settings: Settings) -> None:
    if failed := [check for check in run_checks(settings, thorough=False) if check.required and not check.ok]:
        lines = [f"  {check.name}: {check.detail}. {check.fix}" for check in failed]
        raise SetupError("\n".join(["this host cannot isolate sandboxes yet:", *lines]))


def run_checks(settings: Settings, *, thorough: bool = True) -> list[Check]:
    """Return the checks, fatal failures first. Without `thorough`, skip what startup tries anyway."""
    return sorted(
        _iter_checks(settings, thorough), key=lambda check: (check.ok, not (check.ok or check.required))
    )


def _iter_checks(settings: Settings, thorough: bool) -> Iterator[Check]:
    kernel = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    try:
        record = id_maps.read_record(settings.data_dir / "local")
    except SetupError:  # it belongs to another user, which the privilege check reports
        record = None
    directories = record.directories if record else not id_maps.has_loop_devices()
    min_kernel = (5, 12) if directories else (5, 9)
    yield Check(
        "kernel", kernel >= min_kernel, f"Linux {platform.release()}", host_advice.for_old_kernel(min_kernel)
    )
    yield _check_python()

    status = dict(line.split(":", 1) for line in _read("/proc/self/status").splitlines())
    if id_maps.is_root():
        privileged = bool(int(status["CapEff"], 16) >> _CAP_SYS_ADMIN & 1)
        fix = "Run it in a privileged container, or as an ordinary account."
        yield Check("privilege", privileged, "root" if privileged else "root without CAP_SYS_ADMIN", fix)
    else:
        yield from (found := list(_check_account(settings)))
        privileged = all(check.ok or not check.required for check in found)

    yield _check_program("runtime", settings.runtime)
    if directories and runsc.is_runsc(settings.runtime):
        yield Check("gVisor", False, "it needs root and loop devices", "Set runtime to runc.")
    elif thorough and privileged and not directories:
        yield from _check_gvisor(settings.runtime)

    max_namespaces = int(_read("/proc/sys/user/max_user_namespaces") or 0)
    fix = "Run: sysctl -w user.max_user_namespaces=65536"
    if id_maps.is_root():
        yield Check("user namespaces", max_namespaces > 0, f"up to {max_namespaces}", fix)

    seccomp = "Seccomp" in status
    detail = "system call allowlist" if seccomp else "not in this kernel"
    yield Check("seccomp", seccomp, detail, "Use a kernel built with CONFIG_SECCOMP_FILTER.")

    yield from _check_limits(settings, directories)

    yield (nft := _check_program("egress", "nft"))
    if privileged and nft.ok and thorough:
        detail = _nft_error(veth.RULES)
        fix = host_advice.for_modules("nft_tproxy", "nft_limit", "nft_reject_ipv4")
        yield Check("egress rules", not detail, detail or "accepted by the kernel", fix)

    # The kernel loads a file system's module at its first mount.
    modules = _read(f"/lib/modules/{platform.release()}/modules.dep")
    overlay = "overlay" in _read("/proc/filesystems").split() or "/overlay.ko" in modules
    detail = "overlayfs" if overlay else "not in this kernel"
    yield Check("overlay", overlay, detail, host_advice.for_modules("overlay"))
    yield (data := _check_directory("data_dir", settings.data_dir, executes=runsc.is_runsc(settings.runtime)))
    if thorough:  # startup can use a filled cache without writing to it
        yield _check_directory("cache_dir", settings.cache_dir, executes=True)
    usable = overlay and (data.ok or not data.required)
    if directories and privileged and usable:
        yield _check_overlay(settings.data_dir)
    if privileged and thorough:
        yield from _run_trials(settings, disk=usable and not directories)

    if thorough:
        yield Check("upstream proxy", *proxy_check.check(settings), required=False)
    if shutil.which("apt-get") and not settings.base_image:
        yield _check_program("building the base template", "mmdebstrap", required=False)
    yield _check_program("pulling images", "skopeo", required=False)
    yield _check_program("unpacking images", "umoci", required=False)


def _check_account(settings: Settings) -> Iterator[Check]:
    yield Check("privilege", True, f"the account {id_maps.account_name()}, in a user namespace", "")
    if os.geteuid() == 0:  # already in a user namespace
        try:
            id_maps.mapped_subordinate_ids()
        except SetupError as error:
            yield _failed_check("subordinate ids", error.message)
        return
    yield (mapper := _check_program("mapping ids", "newuidmap"))
    try:
        record = id_maps.read_record(settings.data_dir / "local")
        id_maps.check_record(
            settings.data_dir / "local",
            first := id_maps.granted_subordinate_ids(record.subordinate if record else None),
        )
    except SetupError as error:
        yield _failed_check("subordinate ids", error.message)
        return
    yield Check("subordinate ids", True, f"{id_maps.ID_COUNT:,} from {first[0]}", "")
    try:
        if mapper.ok:
            _run_privileged("true")
            yield Check("user namespaces", True, "open to this account", "")
    except SetupError as error:
        yield _failed_check("user namespaces", error.message.rpartition("sandlot: ")[2])
    if Path("/run/systemd/system").is_dir():
        lingers = Path("/var/lib/systemd/linger", id_maps.account_name()).exists()
        detail = (
            "sandboxes keep running after logout"
            if lingers
            else "systemd ends the server and its sandboxes at the last logout"
        )
        yield Check(
            "logout", lingers, detail, f"Run: sudo loginctl enable-linger {id_maps.account_name()}", False
        )


def _check_limits(settings: Settings, directories: bool) -> Iterator[Check]:
    found, v2 = enforcement.detect(directories), cgroup_tree.is_v2()
    if found.cgroups:
        missing = cgroup_tree.missing_controllers() if id_maps.is_root() else set()
        name = f"{'' if 'cpu' in found.watched else 'CPU, '}memory and process limits, pause"
        detail = f"cgroup v{2 if v2 else 1}" + (f" without {', '.join(sorted(missing))}" if missing else "")
        fix = "Boot with those controllers on (cgroup_enable=memory), and mount /sys/fs/cgroup read-write."
        if id_maps.is_root() and not missing and not cgroup_tree.is_writable():
            fix = (
                host_advice.PRIVILEGED_CONTAINER_FIX
                if host_advice.in_container()
                else "Mount /sys/fs/cgroup read-write."
            )
            yield Check(name, False, f"{detail}, read-only", fix)
        else:
            yield Check(name, not missing, detail, fix)
    for limit, fix in found.watched.items():
        if required := limit in settings.require_kernel_limits:
            yield Check(limit, False, "not enforced by the kernel, as require_kernel_limits demands", fix)
        else:
            yield Check(
                limit,
                False,
                f"not enforced by the kernel, so {enforcement.FALLBACK_DESCRIPTIONS[limit]}",
                fix,
                required,
            )
    throttle = v2 and found.cgroups
    detail = (
        "cgroup v2" if throttle else "only cgroup v2 has a throttle, so a create that asks for one is refused"
    )
    fix = found.watched.get("memory_mb", "Boot with systemd.unified_cgroup_hierarchy=1.")
    yield Check("memory_high", throttle, detail, fix, required=False)
    if not directories:
        loop = id_maps.has_loop_devices()
        fix = host_advice.for_modules("loop") + (". Then restart it." if host_advice.in_container() else "")
        yield Check("disk limit", loop, "loop devices" if loop else "no /dev/loop-control", fix)
        yield _check_program("disk format", "mkfs.ext4")


def _check_python() -> Check:
    detail = f"{platform.python_version()}, with SQLite {sqlite3.sqlite_version}"
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.executescript(_SQL_FEATURE_PROBE)
    except sqlite3.OperationalError:
        return Check(
            "Python", False, f"{detail}; it needs 3.24 or newer, with JSON", portable_python.OTHER_PYTHON_HINT
        )
    return Check("Python", True, detail, "")


def _check_gvisor(runtime: str) -> Iterator[Check]:
    """Check gVisor if it is installed. A template can use it even if it is not the default runtime."""
    required = runsc.is_runsc(runtime)
    if not (path := shutil.which(runtime if required else runsc.NAME, path=host.search_path())):
        return
    fix = f"Install all of a gVisor release: {runsc.SIDECARS}/ belongs beside runsc."
    try:
        version = host.run(path, "--version").partition("\n")[0]
    except (SetupError, OSError) as error:
        yield Check("gVisor", False, f"{path} does not run: {' '.join(str(error).split())}", fix, required)
        return
    if runsc.lacks_sidecars(path):
        # The first releases with sidecars work without them, but start slowly.
        required &= "sidecar-usage-policy" in runsc.supported_flags(Path(path))
        yield Check("gVisor", False, f"{path} has no {runsc.SIDECARS}/ beside it", fix, required)
    elif nft_error := _nft_error(connections.RULES.replace(veth.SANDBOX_INTERFACE, "lo")):
        yield Check("gVisor", False, nft_error, "Use a kernel built with CONFIG_NF_TABLES_NETDEV.", required)
    else:
        yield Check("gVisor", True, version, "", required)


def _check_directory(setting: str, directory: Path, *, executes: bool) -> Check:
    if found := host_storage.find_problem(setting, directory, executes=executes):
        return Check(setting, False, found.detail, found.fix, found.fatal)
    return Check(setting, True, f"{directory}, on {host_storage.filesystem_type(directory)}", "")


def _run_trials(settings: Settings, *, disk: bool) -> Iterator[Check]:
    """Try each startup step, to find missing kernel modules and security policies that block one."""
    runtime = shutil.which(settings.runtime, path=host.search_path()) or ""
    runtime = "" if runsc.is_runsc(runtime) else runtime and os.path.abspath(runtime)
    disks = str(host_storage.nearest_existing(settings.data_dir).absolute())
    arguments = runtime, disks if disk and packages.is_installed("mkfs.ext4") else ""
    errors = json.loads(_run_privileged(sys.executable, "-P", "-m", f"{__package__}.host_trials", *arguments))
    in_container = host_advice.in_container()
    described = {
        "namespaces": ("namespaces", "", host_advice.for_runtime(runtime, errors.get("namespaces", ""))),
        "network": ("network links", "veth, and policy routing", host_advice.for_modules("veth")),
        "disk": (
            "disks",
            "ext4 images under an overlay",
            host_advice.PRIVILEGED_CONTAINER_FIX
            if in_container
            else host_advice.for_modules("loop", "ext4", "overlay"),
        ),
        "runtime": (
            "starting a container",
            "a trial ran",
            host_advice.for_runtime(runtime, errors.get("runtime", "")),
        ),
    }
    for trial, error in errors.items():
        name, detail, fix = described[trial]
        yield Check(name, not error, error or detail, fix)


def _nft_error(rules: str) -> str:
    try:
        _run_privileged("unshare", "--net", "nft", "--check", rules)
    except SetupError as error:
        return " ".join(error.message.splitlines()[:2])
    return ""


def _check_overlay(data_dir: Path) -> Check:
    """Check that the file system can be an overlay's upper layer, as directory disks require."""
    script = (
        'cd "$1"; mkdir low low/old up work root; '
        "mount -t overlay -o userxattr,lowerdir=low,upperdir=up,workdir=work none root; "
        "rmdir root/old; mkdir root/old"  # needs a whiteout, and then an extended attribute
    )
    nearest = next(it for it in (data_dir / "tmp", data_dir, *data_dir.parents) if os.path.isdir(it))
    try:
        with tempfile.TemporaryDirectory(dir=nearest) as scratch:
            _run_privileged("unshare", "--mount", "sh", "-ec", script, "sh", scratch)
    except (SetupError, OSError) as error:
        detail = f"{nearest} cannot hold an overlay ({' '.join(str(error).splitlines()[:2])})"
        fix = "Put data_dir on a local ext4, XFS or Btrfs; in a container, on a volume."
        return Check("disks", False, detail, fix)
    return Check("disks", True, "directories", "")


def _run_privileged(*argv: str) -> str:
    return host.run(*((sys.executable, "-P", "-m", user_namespace.__name__) if os.geteuid() else ()), *argv)


def _failed_check(name: str, message: str) -> Check:
    detail, _, fix = message.partition(". ")
    return Check(name, False, detail, fix)


def _check_program(purpose: str, name: str, required: bool = True) -> Check:
    path = shutil.which(name, path=host.search_path())
    fix = packages.install_hint(name)
    return Check(purpose, bool(path), path or f"{name} is not installed", fix, required)


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""

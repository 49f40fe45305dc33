"""What this host can enforce, and how to mend what it cannot."""

import os
import platform
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sandlot.backends.local import cgroup_tree, host, links
from sandlot.model.errors import SetupError
from sandlot.settings.schema import Settings

_CAP_SYS_ADMIN = 21


@dataclass(frozen=True, slots=True)
class Check:
    name: str
    ok: bool
    detail: str
    fix: str
    required: bool = True  # the server does not start without it


def require(settings: Settings) -> None:
    if failed := [check for check in checks(settings, thorough=False) if check.required and not check.ok]:
        lines = [f"  {check.name}: {check.detail}. {check.fix}" for check in failed]
        raise SetupError("\n".join(["this host cannot isolate sandboxes yet:", *lines]))


def checks(settings: Settings, *, thorough: bool = True) -> Iterator[Check]:
    """Without `thorough`, it leaves out what a start is about to try anyway."""
    kernel = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    yield Check("kernel", kernel >= (5, 9), f"Linux {platform.release()}", "Use Linux 5.9 or newer.")

    status = dict(line.split(":", 1) for line in _read("/proc/self/status").splitlines())
    root = os.geteuid() == 0 and bool(int(status["CapEff"], 16) >> _CAP_SYS_ADMIN & 1)
    detail = "root" if root else "not root, or without CAP_SYS_ADMIN"
    yield Check("privilege", root, detail, "Run it with sudo, or in a privileged container.")

    yield _program("runtime", settings.runtime, os.path.basename(settings.runtime))
    if "runsc" in os.path.basename(settings.runtime):
        yield Check("runtime", False, "gVisor is not supported", "Set runtime to runc.")

    most = int(_read("/proc/sys/user/max_user_namespaces") or 0)
    fix = "Run: sysctl -w user.max_user_namespaces=65536"
    yield Check("user namespaces", most > 0, f"up to {most}", fix)

    seccomp = "Seccomp" in status
    detail = "default-deny filter" if seccomp else "not in this kernel"
    yield Check("seccomp", seccomp, detail, "Use a kernel built with CONFIG_SECCOMP_FILTER.")

    v2, missing = cgroup_tree.is_v2(), cgroup_tree.missing_controllers()
    detail = f"cgroup v{2 if v2 else 1}" + (f" without {', '.join(sorted(missing))}" if missing else "")
    fix = "Boot with those controllers on (cgroup_enable=memory), and mount /sys/fs/cgroup read-write."
    yield Check("CPU, memory and process limits, pause", not missing, detail, fix)
    detail = "cgroup v2" if v2 else "cgroup v1 has no throttle, so a create that asks for one is refused"
    yield Check("memory_high", v2, detail, "Boot with systemd.unified_cgroup_hierarchy=1.", required=False)

    loop = os.path.exists("/dev/loop-control")
    detail = "loop devices" if loop else "no /dev/loop-control"
    yield Check("disk limit", loop, detail, "Run: modprobe loop. In a container, also share the host's /dev.")
    yield _program("disk format", "mkfs.ext4", "e2fsprogs")

    yield (nft := _program("egress", "nft", "nftables"))
    if root and nft.ok and thorough:
        try:
            host.run("unshare", "--net", "nft", "--check", links.RULES)
            detail = ""
        except SetupError as error:
            detail = " ".join(error.message.splitlines()[:2])
        fix = "Run: modprobe -a nft_tproxy nft_limit nft_reject_ipv4"
        yield Check("egress rules", not detail, detail or "the kernel takes them", fix)

    # The kernel loads a file system's module at its first mount.
    modules = _read(f"/lib/modules/{platform.release()}/modules.dep")
    overlay = "overlay" in _read("/proc/filesystems").split() or "/overlay.ko" in modules
    yield Check("overlay", overlay, "overlayfs" if overlay else "not in this kernel", "Run: modprobe overlay")

    if shutil.which("apt-get") and not settings.base_image:
        yield _program("building the base template", "mmdebstrap", "mmdebstrap", required=False)
    yield _program("pulling images", "skopeo", "skopeo", required=False)
    yield _program("unpacking images", "umoci", "umoci", required=False)


def _program(purpose: str, name: str, package: str, required: bool = True) -> Check:
    path = shutil.which(name, path=host.search_path())
    fix = f"Install the package {package} (apt-get install {package})."
    return Check(purpose, bool(path), path or f"{name} is not installed", fix, required)


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""

"""The fixes that `doctor` suggests, where they depend on the kind of host."""

import os
import platform
from pathlib import Path

from sandlot.backends.local.rootless import user_namespace

PRIVILEGED_CONTAINER_FIX = "Run the container with --privileged; an LXC container needs nesting on."


def in_container() -> bool:
    markers = "/.dockerenv", "/run/.containerenv", "/run/systemd/container"
    return not _is_wsl() and (any(map(os.path.exists, markers)) or "KUBERNETES_SERVICE_HOST" in os.environ)


def for_old_kernel(min_kernel: tuple[int, int]) -> str:
    if platform.release().endswith("-Microsoft"):
        return "This is WSL 1, which has no Linux kernel. In Windows, run: wsl --set-version NAME 2"
    if _is_wsl():
        return "In Windows, run: wsl --update"
    return "Use Linux {}.{} or newer.".format(*min_kernel)


def for_modules(*names: str) -> str:
    command = f"modprobe -a {' '.join(names)}"
    if _is_wsl():
        return f"WSL before Linux 6.6 lacks some modules. In Windows, run: wsl --update. Then run: {command}"
    if in_container():
        return f"On the container's host, run: {command}"
    if any(Path("/lib/modules").glob("*")) and not Path("/lib/modules", platform.release()).exists():
        return f"The running kernel's modules are gone, as after an upgrade. Reboot, and run: {command}"
    return f"Run: {command}"


def for_runtime(runtime: str, error: str) -> str:
    """Suggest a fix for a runtime that is installed but could not start a container."""
    if "ip_unprivileged_port_start" in error and "permission denied" in error:  # runc issue 4968
        return (
            "The AppArmor profile of the LXC container that this runs in blocks runc since 1.2.8 and 1.3.3. "
            "On its host, upgrade to Incus 6.19 or Proxmox's lxc-pve 6.0.5-2, or newer."
        )
    if os.geteuid() and (command := user_namespace.enable_command()):
        return f"Run: {command}"
    if in_container() and any(words in error.lower() for words in ("not permitted", "permission denied")):
        return PRIVILEGED_CONTAINER_FIX
    if _read("/sys/fs/selinux/enforce") == "1":
        return (
            f"SELinux is enforcing. Install container-selinux and run: restorecon {runtime}. "
            "To see what it denied, run: ausearch -m avc -ts recent"
        )
    return "Install your distribution's runc, 1.1 or newer, and set runtime to it."


def _is_wsl() -> bool:
    """Whether the kernel is WSL's. This is also true in Docker Desktop's containers."""
    return "microsoft" in platform.release().lower()


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""

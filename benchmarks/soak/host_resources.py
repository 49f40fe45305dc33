"""Counts the host resources that a server holds, by inspecting the host instead of asking the server."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.support import host
from tests.support.server import Server


def count(server: Server) -> dict[str, int]:
    data, pid = server.data_dir, server.process.pid
    gateway = int((data / "local/gateway.pid").read_text())
    gateway_fds = [f"/proc/{gateway}/fd/{fd}" for fd in os.listdir(f"/proc/{gateway}/fd")]
    namespace = next(path for path in gateway_fds if os.readlink(path).startswith("net:"))
    return {
        "machines": len(host.machines(data)),
        "snapshots": len(os.listdir(data / "local/snapshots")),
        "mounts": len(host.mounts(data, pid)),
        "links": len(_links(namespace)),
        "loop devices": len(_loop_devices()),
        "cgroups": len(host.cgroups(data)),
        "processes": len(set(host.processes(data)) | _children(pid)),
        "descriptors of the server": len(os.listdir(f"/proc/{pid}/fd")),
        "descriptors of the gateway": len(gateway_fds),
    }


def _links(namespace: str) -> list[str]:
    return subprocess.check_output(
        ["nsenter", f"--net={namespace}", "ip", "-o", "link"], text=True
    ).splitlines()


def _loop_devices() -> list[Path]:
    """List all of the host's loop devices.

    They cannot be filtered by path: once its mount namespace is gone, a device shows only a path suffix.
    """
    return list(Path("/sys/block").glob("loop*/loop/backing_file"))


def _children(pid: int) -> set[int]:
    """Return the child pids, including zombies."""
    found: set[int] = set()
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):
            found.update(map(int, (thread / "children").read_text().split()))
    return found

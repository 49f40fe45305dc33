"""What a server with no sandboxes holds on the host, counted without asking it."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.support import host
from tests.support.server import Server


def count(server: Server) -> dict[str, int]:
    data, pid = server.data_dir, server.process.pid
    gateway = int((data / "local/gateway.pid").read_text())
    namespaces = [f"/proc/{gateway}/fd/{fd}" for fd in os.listdir(f"/proc/{gateway}/fd")]
    namespace = next(path for path in namespaces if os.readlink(path).startswith("net:"))
    return {
        "machines": len(host.machines(data)),
        "snapshots": len(os.listdir(data / "local/snapshots")),
        "mounts": len(host.mounts(data, pid)),
        "links": len(_links(namespace)),
        "loop devices": len(_loop_devices()),
        "cgroups": len(host.cgroups(data)),
        "processes": len(set(host.processes(data)) | _children(pid)),
        "descriptors of the server": len(os.listdir(f"/proc/{pid}/fd")),
        "descriptors of the gateway": len(namespaces),
    }


def _links(namespace: str) -> list[str]:
    return subprocess.check_output(
        ["nsenter", f"--net={namespace}", "ip", "-o", "link"], text=True
    ).splitlines()


def _loop_devices() -> list[Path]:
    """The whole host's: once its mount namespace is gone, a device shows only the end of its file's path."""
    return list(Path("/sys/block").glob("loop*/loop/backing_file"))


def _children(pid: int) -> set[int]:
    """With those that have ended and were never waited for."""
    found: set[int] = set()
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):
            found.update(map(int, (thread / "children").read_text().split()))
    return found

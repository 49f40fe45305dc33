"""A Pod's init containers. `unload` runs in the kit's image, and `seed` in the sandbox's."""

from __future__ import annotations

import _socket
import os
import select
import shutil
import sys
from time import monotonic, sleep

from sandlot.agent import codec, pod_disk

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Message

_CONNECT_TIMEOUT = 0.5  # seconds without an answer, after which an address counts as closed


def unload() -> None:
    """Copy the kit for the sandbox, and wait for its NetworkPolicy. The sandbox's image runs later."""
    config = _read_config()
    attempt = _start_connect(config["witness"]) if config["witness"] else None
    for name in os.listdir(config["kit"]):
        shutil.copytree(
            f"{config['kit']}/{name}", f"{config['target']}/{name}", symlinks=True, dirs_exist_ok=True
        )
    if disk := config["disk"]:
        pod_disk.recover(disk)
        os.makedirs(f"{disk}/state/{config['machine']}", 0o700, exist_ok=True)
        for name in set(os.listdir(f"{disk}/state")) - {config["machine"]}:
            pod_disk.remove_tree(f"{disk}/state/{name}")

    # Some CNIs enforce a new Pod's policy only shortly after it starts.
    deadline = monotonic() + config["patience"]
    while attempt and _is_connected(*attempt):
        if monotonic() > deadline:
            print("a Pod with a deny-all NetworkPolicy could connect to the server", file=sys.stderr)
            sys.exit(config["open_code"])
        sleep(0.2)
        attempt = _start_connect(config["witness"])


def seed() -> None:
    config = _read_config()
    try:
        pod_disk.seed(config["disk"], config["kept"])
    except OSError as error:
        sys.exit(f"could not copy the image's directories to the disk: {error}")


def _read_config() -> Message:
    os.umask(0o022)
    return codec.loads(os.environb[b"SANDLOT_ORDER"])


def _start_connect(probe_address: tuple[str, int]) -> tuple[_socket.socket, float]:
    """Start connecting to the server's NetworkPolicy probe port."""
    host, port = probe_address
    connection = _socket.socket(_socket.AF_INET6 if ":" in host else _socket.AF_INET)
    connection.setblocking(False)
    connection.connect_ex((host.encode(), port))
    return connection, monotonic() + _CONNECT_TIMEOUT


def _is_connected(connection: _socket.socket, deadline: float) -> bool:
    try:
        select.select((), (connection,), (), max(deadline - monotonic(), 0))
        connection.getpeername()
    except OSError:
        return False
    finally:
        connection.close()
    return True

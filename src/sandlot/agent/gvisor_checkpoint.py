"""The agent's part in a checkpoint. See `backends/local/gvisor/connections.py` for why it is needed."""

from __future__ import annotations

import _socket
import os

from sandlot.agent import gvisor_limits

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

_IPV4_MAPPED_PREFIX = "0000000000000000FFFF0000"  # of an IPv4 address on an IPv6 socket


async def _prepare_checkpoint(call: Call) -> None:
    """Listen on `ports` until the call ends, and report what would make a checkpoint fail."""
    listeners = []
    try:
        found: Message = {"connections": _external_connections(), "deleted": _find_deleted_file()}
        for port in {*call.request["ports"], *(each[0] for each in found["connections"])}:
            # The IPv4 port is taken, but gVisor also delivers a closed connection's SYN to an IPv6 listener.
            listeners.append(listener := _socket.socket(_socket.AF_INET6))
            listener.setsockopt(_socket.IPPROTO_IPV6, _socket.IPV6_V6ONLY, 1)
            try:
                listener.bind(("::", port))
                listener.listen(1)
            except OSError:  # the server still checks whether that connection ends
                pass
        await call.send_note(found)
        await call.receive()
    finally:
        for listener in listeners:
            listener.close()


def _external_connections() -> list[list[object]]:
    """Return the local port, peer address and peer port of each open external connection."""
    found: list[list[object]] = []
    for name in "tcp", "tcp6":
        with open(f"/proc/net/{name}") as table:
            rows = [line.replace(_IPV4_MAPPED_PREFIX, "").split() for line in table][1:]
        for (own, port), (peer, peer_port) in ([end.split(":") for end in row[1:3]] for row in rows):
            if len(peer) == 8 and peer not in (own, "0" * 8) and not peer.endswith("7F"):
                found.append(
                    [int(port, 16), _socket.inet_ntoa(bytes.fromhex(peer)[::-1]), int(peer_port, 16)]
                )
    return found


def _find_deleted_file() -> str:
    """Find a deleted path that is in use. The server can see files, but not directories or FIFOs."""
    disks = os.stat("/").st_dev, os.stat("/.sandlot/state").st_dev
    for pid in 1, *gvisor_limits.workload_pids():
        try:
            links = ["cwd", *(f"fd/{fd}" for fd in os.listdir(f"/proc/{pid}/fd"))]
        except OSError:
            continue
        for link in links:
            try:
                path = os.readlink(f"/proc/{pid}/{link}")
                if path.endswith(" (deleted)") and os.stat(f"/proc/{pid}/{link}").st_dev in disks:
                    return ascii(path.removesuffix(" (deleted)"))
            except OSError:
                pass
    return ""


HANDLERS: dict[str, Handler] = {"settle": _prepare_checkpoint}

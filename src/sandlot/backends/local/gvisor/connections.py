"""Removes a sandbox's external TCP connections from its gVisor kernel before a checkpoint.

Debian 12's runsc cannot save a connection, even one in TIME_WAIT, and a failed checkpoint kills the
processes. So an nftables set in the sandbox's network namespace records recent connections, and each is reset
over the veth link from the gateway's side. No packet leaves that link.

These functions move their thread between namespaces. Call them through `run_in_new_thread`.
"""

import json
import select
import socket
import struct
import time
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import NamedTuple

from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.network import veth
from sandlot.gateway.netlink import Netlink

_MAX_TRACKED = 65535
RULES = f"""
table netdev sandlot {{
    set recent {{
        type inet_service . ipv4_addr . inet_service
        flags dynamic, timeout; timeout 130s; size {_MAX_TRACKED};
    }};
    chain watch {{
        type filter hook ingress device {veth.SANDBOX_INTERFACE} priority 0;
        update @recent {{ tcp dport . ip saddr . tcp sport }};
    }};
}}
"""
_SYN, _RST, _ACK = 2, 4, 16
_ETH_P_IP = 0x800
_IP = struct.Struct("!BxH4xBBH4s4s")  # version, length, time to live, protocol, checksum, source, destination
_TCP = struct.Struct("!HHIIBBHH2x")  # ports, sequence, acknowledgement, offset, flags, window, checksum
_TIMESTAMP = bytes([1, 1, 8, 10]) + bytes(8)  # a segment without a timestamp may be dropped silently
_TIMEOUT = 5  # seconds
_ROUND_TIMEOUT = 0.05
_BATCH_SIZE = 64


class Connection(NamedTuple):
    port: int  # the port in the sandbox
    peer: str
    peer_port: int


def start_tracking(sandbox: int, former: Iterable[IPv4Address]) -> None:
    """Start recording connections, before boot. Also add the unrouted `former` addresses.

    Restored sockets may be bound to those addresses.
    """
    with veth.in_namespace(sandbox), Netlink() as netlink:
        for address in former:
            netlink.add_address(netlink.link_index(veth.SANDBOX_INTERFACE), address)
        host.run("nft", RULES)


def recent_connections(sandbox: int) -> set[Connection] | None:
    """Return the recent connections, or None if the set overflowed."""
    sys.setns(sandbox, sys.CLONE_NEWNET)
    listed = json.loads(host.run("nft", "--json", "list", "set", "netdev", "sandlot", "recent"))
    found = {
        Connection(*each["elem"]["val"]["concat"]) for each in listed["nftables"][-1]["set"].get("elem", ())
    }
    return found if len(found) < _MAX_TRACKED else None


def reset_connections(gateway: int, address: IPv4Address, connections: Iterable[Connection]) -> bool:
    """Reset the connections. Return whether the sandbox's kernel confirmed that all are gone."""
    sys.setns(gateway, sys.CLONE_NEWNET)
    remaining, deadline = list(connections), time.monotonic() + _TIMEOUT
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as link:
        link.bind((veth.veth_name(address), _ETH_P_IP))
        while remaining and time.monotonic() < deadline:
            remaining = [*remaining[_BATCH_SIZE:], *_reset_batch(link, address, set(remaining[:_BATCH_SIZE]))]
    return not remaining


def _reset_batch(link: socket.socket, address: IPv4Address, unanswered: set[Connection]) -> set[Connection]:
    """Probe and reset a batch of connections. Return those that may still exist."""

    def send(connection: Connection, flags: int, sequence: int) -> None:
        destination = veth.veth_name(address), _ETH_P_IP, 0, 0, veth.SANDBOX_MAC
        link.sendto(_build_segment(address, connection, flags, sequence % 2**32), destination)

    # A live connection answers a stray segment with the sequence number it expects. Otherwise we get a RST.
    for connection in unanswered:
        send(connection, _ACK, time.monotonic_ns() * 7919)
    alive, deadline = set(), time.monotonic() + _ROUND_TIMEOUT
    poller = select.poll()
    poller.register(link, select.POLLIN)
    while unanswered and (wait := deadline - time.monotonic()) > 0 and poller.poll(wait * 1000):
        packet = link.recv(_IP.size + _TCP.size)
        if len(packet) < _IP.size + _TCP.size or packet[0] != 0x45 or packet[9] != socket.IPPROTO_TCP:
            continue
        port, peer_port, _, expected, _, flags, _, _ = _TCP.unpack_from(packet, _IP.size)
        if (connection := Connection(port, socket.inet_ntoa(packet[16:20]), peer_port)) in unanswered:
            unanswered.remove(connection)
            if not flags & _RST:
                alive.add(connection)
                send(connection, _RST, expected)
                send(connection, _SYN | _ACK, expected + 1)  # TIME_WAIT ignores a RST, but this ends it
    if alive:
        time.sleep(0.002)
        while poller.poll(0):  # discard replies to those segments before the next probe
            link.recv(1)
    return alive | unanswered


def _build_segment(address: IPv4Address, connection: Connection, flags: int, sequence: int) -> bytes:
    ends, size = (socket.inet_aton(connection.peer), address.packed), _TCP.size + len(_TIMESTAMP)
    fields = connection.peer_port, connection.port, sequence, 0, size << 2, flags, 1
    covered = (
        b"".join(ends) + struct.pack("!HH", socket.IPPROTO_TCP, size) + _TCP.pack(*fields, 0) + _TIMESTAMP
    )
    header = 0x45, _IP.size + size, 1, socket.IPPROTO_TCP
    ip = _IP.pack(*header, _checksum(_IP.pack(*header, 0, *ends)), *ends)
    return ip + _TCP.pack(*fields, _checksum(covered)) + _TIMESTAMP


def _checksum(data: bytes) -> int:
    return -int.from_bytes(data) % 0xFFFF

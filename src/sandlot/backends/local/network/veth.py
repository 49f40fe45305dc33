"""The gateway's network namespace, and each sandbox's veth link to it.

The namespace has no link to the host and routes nothing. Each packet is delivered to one of the gateway's two
sockets, or rejected. The namespace is unnamed, and ends when no process holds it.

These functions move their thread between namespaces. Call them through `run_in_new_thread`.
"""

import errno
import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import IPv4Address
from pathlib import Path

from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.gateway import handshakes
from sandlot.gateway.netlink import LOOPBACK, Netlink
from sandlot.gateway.protocol import DNS_PORT, GATEWAY_ADDRESS, TCP_PORT

_MARK = _TABLE = 1
_MTU = 65520
_SO_RCVBUFFORCE = 33
SANDBOX_INTERFACE = "eth0"
_GATEWAY_MAC, SANDBOX_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")

# Unlike NAT, tproxy needs no conntrack table that one sandbox could fill. DNS queries do share one socket
# buffer, so they are rate limited.
RULES = f"""
table ip sandlot {{
    set askers {{ type ipv4_addr; flags dynamic, timeout; timeout 10s; size 65536; }};
    chain divert {{
        type filter hook prerouting priority mangle;
        meta l4proto tcp tproxy to 127.0.0.1:{TCP_PORT} meta mark set {_MARK} accept;
        udp dport {DNS_PORT} update @askers {{ ip saddr limit rate over 1000/second burst 500 packets }} drop;
        udp dport {DNS_PORT} meta mark set {_MARK} accept;
        reject;
    }};
}}
"""
_SYSCTLS = {
    # A new namespace copies these from the host.
    "ipv4/ip_forward": 0,
    "ipv4/conf/all/src_valid_mark": 0,
    "ipv4/conf/default/src_valid_mark": 0,
    # Strict reverse-path filtering, so that a sandbox cannot spoof another's address.
    "ipv4/conf/all/rp_filter": 1,
    "ipv4/conf/default/rp_filter": 1,
    "ipv4/icmp_ratemask": 0,  # no rate limit on ICMP rejections
}


def make_namespace() -> int:
    sys.unshare(sys.CLONE_NEWNET)
    for name, value in _SYSCTLS.items():
        Path("/proc/sys/net", name).write_text(str(value))
    if (ipv6 := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        ipv6.write_text("1")
    with Netlink() as netlink:
        netlink.set_link_up(LOOPBACK)
        netlink.add_address(LOOPBACK, GATEWAY_ADDRESS)
        netlink.route_marked_locally(_MARK, _TABLE)
    host.run("nft", RULES)
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def listen(namespace: int) -> tuple[socket.socket, socket.socket]:
    """Open the sockets for the sandboxes' TCP connections and DNS queries."""
    sys.setns(namespace, sys.CLONE_NEWNET)
    with ExitStack() as undo:
        tcp_listener = undo.enter_context(socket.socket())
        dns_socket = undo.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        for listener in tcp_listener, dns_socket:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
        tcp_listener.bind(("127.0.0.1", TCP_PORT))
        tcp_listener.listen(4096)
        with suppress(PermissionError):
            dns_socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
        dns_socket.bind(("0.0.0.0", DNS_PORT))
        undo.pop_all()
    return tcp_listener, dns_socket


def open_syn_socket(namespace: int, tcp_listener: socket.socket) -> socket.socket:
    """Open a raw socket that receives SYNs, so that the listener no longer answers them itself."""
    sys.setns(namespace, sys.CLONE_NEWNET)
    with ExitStack() as undo:
        raw = undo.enter_context(socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_TCP))
        raw.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)  # capped by the host's maximum
        with suppress(PermissionError):
            raw.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
        handshakes.divert_syns(tcp_listener, raw)
        undo.pop_all()
    return raw


@contextmanager
def in_namespace(namespace: int) -> Iterator[None]:
    with open("/proc/thread-self/ns/net", "rb") as own:
        sys.setns(namespace, sys.CLONE_NEWNET)
        try:
            yield
        finally:
            sys.setns(own.fileno(), sys.CLONE_NEWNET)


def veth_name(address: IPv4Address) -> str:
    """Return the name of the gateway's end of a sandbox's link."""
    return f"s{int(address):x}"


def create_veth(
    namespace: int, pid: int | Path, candidates: Iterable[IPv4Address], *, again: bool = False
) -> IPv4Address:
    """Link a sandbox, given by PID or namespace path, using the first free address.

    Set `again` if the sandbox may still have a link to a lost gateway namespace.
    """
    with ExitStack() as stack:
        sandbox = stack.enter_context(
            open(pid if isinstance(pid, Path) else f"/proc/{pid}/ns/net", "rb")
        ).fileno()
        sys.setns(sandbox, sys.CLONE_NEWNET)
        inside = stack.enter_context(Netlink())
        sys.setns(namespace, sys.CLONE_NEWNET)
        outside = stack.enter_context(Netlink())
        if again:
            try:
                inside.delete_link(SANDBOX_INTERFACE)
            except OSError as error:
                if error.errno != errno.ENODEV:
                    raise
        # The kernel removes a deleted sandbox's link asynchronously. Until then its name is taken.
        for address in candidates:
            name = veth_name(address)
            try:
                outside.add_veth(name, _GATEWAY_MAC, SANDBOX_INTERFACE, SANDBOX_MAC, sandbox, _MTU)
                break
            except FileExistsError:
                continue
        else:
            raise OSError(errno.EAGAIN, "every address for sandboxes is taken")
        gateway_link, sandbox_link = outside.link_index(name), inside.link_index(SANDBOX_INTERFACE)
        outside.set_link_up(gateway_link)
        inside.set_link_up(sandbox_link)
        inside.add_address(sandbox_link, address)
        # Use static entries: all namespaces share one ARP table, limited by default to 1,024 learned entries.
        outside.add_neighbour(gateway_link, address, SANDBOX_MAC)
        inside.add_neighbour(sandbox_link, GATEWAY_ADDRESS, _GATEWAY_MAC)
        outside.add_host_route(gateway_link, address)
        inside.add_default_route(sandbox_link, GATEWAY_ADDRESS)
    return address

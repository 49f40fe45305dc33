"""A minimal rtnetlink client. Running `ip` for each request would double a sandbox's start time."""

import os
import socket
import struct
from ipaddress import IPv4Address
from typing import Self

from sandlot.model.addresses import BENCHMARK_NETWORK, Address, is_public

LOOPBACK = 1  # the interface index, in every namespace

_RTM_NEWLINK, _RTM_DELLINK, _RTM_GETLINK, _RTM_NEWADDR = 16, 17, 18, 20
_RTM_NEWROUTE, _RTM_GETROUTE, _RTM_NEWNEIGH, _RTM_NEWRULE = 24, 26, 28, 32
_NLMSG_ERROR = 2
_NLM_F_REQUEST, _NLM_F_ACK, _NLM_F_EXCL, _NLM_F_CREATE = 0x1, 0x4, 0x200, 0x400
_CREATE = _NLM_F_ACK | _NLM_F_EXCL | _NLM_F_CREATE
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINKINFO, _IFLA_NET_NS_FD = 1, 3, 4, 18, 28
_IFLA_NUM_TX_QUEUES, _IFLA_NUM_RX_QUEUES = 31, 32
_IFLA_INFO_KIND, _IFLA_INFO_DATA, _VETH_INFO_PEER = 1, 2, 1
_IFF_UP = 1
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTA_DST, _RTA_OIF, _RTA_GATEWAY = 1, 4, 5
_RTN_UNICAST, _RTN_LOCAL = 1, 2
_RT_SCOPE_UNIVERSE, _RT_SCOPE_LINK, _RT_SCOPE_HOST = 0, 253, 254
_RT_TABLE_MAIN, _RTPROT_STATIC, _RTNH_F_ONLINK = 254, 4, 4
_NDA_DST, _NDA_LLADDR, _NUD_PERMANENT = 1, 2, 0x80
_FRA_FWMARK, _FR_ACT_TO_TBL = 10, 1

_HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
_LINK = struct.Struct("=4xiII")  # ifinfomsg: index, flags, which of them to change
_ROUTE = struct.Struct("=BB2xBBBBI")  # rtmsg: family, prefix, table, protocol, scope, type, flags


def _attribute(kind: int, value: bytes | str | int) -> bytes:
    if isinstance(value, str):
        value = value.encode() + b"\0"
    elif isinstance(value, int):
        value = struct.pack("=I", value)
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


class Netlink:
    """A netlink socket for the network namespace of the thread that created it."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def add_veth(self, name: str, mac: bytes, peer: str, peer_mac: bytes, namespace: int, mtu: int) -> None:
        def link_end(name: str, mac: bytes) -> bytes:
            fields = {_IFLA_IFNAME: name, _IFLA_ADDRESS: mac, _IFLA_MTU: mtu}
            # By default the kernel creates a queue per CPU, and is slow to remove them.
            fields |= {_IFLA_NUM_TX_QUEUES: 1, _IFLA_NUM_RX_QUEUES: 1}
            return _LINK.pack(0, 0, 0) + b"".join(_attribute(*item) for item in fields.items())  # type: ignore[arg-type]

        peer_attribute = _attribute(
            _VETH_INFO_PEER, link_end(peer, peer_mac) + _attribute(_IFLA_NET_NS_FD, namespace)
        )
        info = _attribute(_IFLA_INFO_KIND, "veth") + _attribute(_IFLA_INFO_DATA, peer_attribute)
        self._request(_RTM_NEWLINK, _CREATE, link_end(name, mac), _attribute(_IFLA_LINKINFO, info))

    def link_index(self, name: str) -> int:
        response = self._request(_RTM_GETLINK, 0, _LINK.pack(0, 0, 0), _attribute(_IFLA_IFNAME, name))
        return int(_LINK.unpack_from(response)[0])

    def set_link_up(self, link: int) -> None:
        self._request(_RTM_NEWLINK, _NLM_F_ACK, _LINK.pack(link, _IFF_UP, _IFF_UP))

    def delete_link(self, name: str) -> None:
        self._request(_RTM_DELLINK, _NLM_F_ACK, _LINK.pack(0, 0, 0), _attribute(_IFLA_IFNAME, name))

    def add_address(self, link: int, address: IPv4Address) -> None:
        head = struct.pack("=BB2xi", socket.AF_INET, 32, link)
        both = (_attribute(kind, address.packed) for kind in (_IFA_LOCAL, _IFA_ADDRESS))
        self._request(_RTM_NEWADDR, _CREATE, head, *both)

    def add_neighbour(self, link: int, address: IPv4Address, mac: bytes) -> None:
        head = struct.pack("=B3xiH2x", socket.AF_INET, link, _NUD_PERMANENT)
        self._request(
            _RTM_NEWNEIGH, _CREATE, head, _attribute(_NDA_DST, address.packed), _attribute(_NDA_LLADDR, mac)
        )

    def add_host_route(self, link: int, address: IPv4Address) -> None:
        head = _ROUTE.pack(
            socket.AF_INET, 32, _RT_TABLE_MAIN, _RTPROT_STATIC, _RT_SCOPE_LINK, _RTN_UNICAST, 0
        )
        self._request(
            _RTM_NEWROUTE, _CREATE, head, _attribute(_RTA_DST, address.packed), _attribute(_RTA_OIF, link)
        )

    def add_default_route(self, link: int, via: IPv4Address) -> None:
        kind = _RT_SCOPE_UNIVERSE, _RTN_UNICAST, _RTNH_F_ONLINK
        head = _ROUTE.pack(socket.AF_INET, 0, _RT_TABLE_MAIN, _RTPROT_STATIC, *kind)
        self._request(
            _RTM_NEWROUTE, _CREATE, head, _attribute(_RTA_GATEWAY, via.packed), _attribute(_RTA_OIF, link)
        )

    def route_marked_locally(self, mark: int, table: int) -> None:
        """Deliver packets with this mark locally, whatever their destination address."""
        route = _ROUTE.pack(socket.AF_INET, 0, table, _RTPROT_STATIC, _RT_SCOPE_HOST, _RTN_LOCAL, 0)
        self._request(_RTM_NEWROUTE, _CREATE, route, _attribute(_RTA_OIF, LOOPBACK))
        rule = _ROUTE.pack(socket.AF_INET, 0, table, 0, 0, _FR_ACT_TO_TBL, 0)
        self._request(_RTM_NEWRULE, _CREATE, rule, _attribute(_FRA_FWMARK, mark))

    def is_local(self, address: Address) -> bool:
        """Whether the address belongs to this host. This is a route lookup; no packet is sent."""
        return self._route_type(address) == _RTN_LOCAL

    def is_local_or_lan(self, address: Address) -> bool:
        """Whether the address is this host's, or private and routable. These bypass the upstream proxy."""
        kind = self._route_type(address)
        private = not is_public(address) and address not in BENCHMARK_NETWORK
        return kind == _RTN_LOCAL or address.is_loopback or (private and kind is not None)

    def _route_type(self, address: Address) -> int | None:
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        head = _ROUTE.pack(family, address.max_prefixlen, 0, 0, 0, 0, 0)
        try:
            response = self._request(_RTM_GETROUTE, 0, head, _attribute(_RTA_DST, address.packed))
        except OSError:  # there is no route to it
            return None
        return int(_ROUTE.unpack_from(response)[5])

    def _request(self, kind: int, flags: int, *parts: bytes) -> bytes:
        body = b"".join(parts)
        self._socket.send(_HEADER.pack(_HEADER.size + len(body), kind, flags | _NLM_F_REQUEST, 0, 0) + body)
        response = self._socket.recv(65536)
        if _HEADER.unpack_from(response)[1] == _NLMSG_ERROR and (
            code := -struct.unpack_from("=i", response, _HEADER.size)[0]
        ):
            raise OSError(code, f"netlink request {kind}: {os.strerror(code)}")
        return response[_HEADER.size :]

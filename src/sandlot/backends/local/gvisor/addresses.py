"""Which address a sandbox under gVisor should get.

A restored sandbox keeps its former addresses on its interface, for saved sockets, but only the current one is
routed. As a packet's source, gVisor since 2023 takes the address that shares the longest prefix with the
destination, and on a tie the first, which is the current one. So no former address may share a longer prefix
with the gateway's than the current one does, or DNS queries would be dropped.
"""

import itertools
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address

from sandlot.gateway import protocol

_rotation = itertools.count()


def preferred_addresses(former: Iterable[IPv4Address]) -> Iterator[IPv4Address]:
    """Best first.

    A new sandbox gets one in the half of the range that the gateway is not in, where all tie. Memory that an
    earlier release saved may have nearer ones.
    """
    gateway, links = int(protocol.GATEWAY_ADDRESS), protocol.VETH_NETWORK
    widest = links.max_prefixlen - links.prefixlen
    nearest = min([widest, *((int(address) ^ gateway).bit_length() for address in former)])
    for differing_bits in range(nearest, 1, -1):
        size = 1 << (differing_bits - 1)
        for turn in itertools.islice(_rotation, size):
            if (address := IPv4Address(gateway ^ (size + turn % size))) != links.broadcast_address:
                yield address

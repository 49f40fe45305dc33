"""Chooses the IP address of a gVisor sandbox.

A restored sandbox keeps its former addresses for its saved sockets, but only the current address is routed.
Since 2023, gVisor picks as source the address that shares the longest prefix with the destination. On a tie
it picks the first, which is the current one. So no former address may share a longer prefix with the gateway
than the current address does, or DNS queries would be dropped.
"""

import itertools
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address

from sandlot.gateway import protocol

_rotation = itertools.count()


def preferred_addresses(former: Iterable[IPv4Address]) -> Iterator[IPv4Address]:
    """Yield addresses, best first.

    A new sandbox gets one from the half of the range without the gateway, where all addresses tie. Memory
    saved by an earlier release may use addresses closer to the gateway.
    """
    gateway, links = int(protocol.GATEWAY_ADDRESS), protocol.VETH_NETWORK
    widest = links.max_prefixlen - links.prefixlen
    nearest = min([widest, *((int(address) ^ gateway).bit_length() for address in former)])
    for differing_bits in range(nearest, 1, -1):
        size = 1 << (differing_bits - 1)
        for index in itertools.islice(_rotation, size):
            if (address := IPv4Address(gateway ^ (size + index % size))) != links.broadcast_address:
                yield address

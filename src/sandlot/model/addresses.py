"""Classification of IP addresses as public, or as private (which only the operator may allow)."""

from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

Address = IPv4Address | IPv6Address

# Reserved for benchmarks. Sandboxes' links use it, and so do VPNs whose DNS answers with fake addresses.
BENCHMARK_NETWORK = IPv4Network("198.18.0.0/15")

_GLOBAL_UNICAST = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
_AZURE_WIRESERVER = IPv4Address("168.63.129.16")  # a public address at which Azure serves a VM's secrets


def unwrap_ipv4(address: Address) -> Address:
    """Return the IPv4 address inside a NAT64, IPv4-mapped or 6to4 address. Others are unchanged."""
    if isinstance(address, IPv4Address):
        return address
    if address in _NAT64:
        return IPv4Address(int(address) & 0xFFFFFFFF)
    return address.ipv4_mapped or address.sixtofour or address


@lru_cache(1024)  # the gateway asks several times for each connection
def is_public(address: Address) -> bool:
    """False for loopback, private, shared, link-local, multicast and reserved ranges."""
    address = unwrap_ipv4(address)
    if isinstance(address, IPv6Address) and address not in _GLOBAL_UNICAST:
        return False
    return address.is_global and not address.is_multicast and address != _AZURE_WIRESERVER

"""The protocol between the server and the gateway: JSON lines over a Unix socket.

The gateway first sends `hello` with VERSION and its release. If either differs from the server's, the server
replaces the gateway. The gateway answers each command, in order, with `done`:

    configure   sets the operator's settings, and lists the addresses whose policies to keep
    attach      sets the policy of the sandbox at an address
    detach      removes the address of a sandbox that has ended
    ping        does nothing

The gateway also sends `refusal` and `fault` messages at any time.
"""

import json
from ipaddress import IPv4Network
from typing import Any

VERSION = 2
MAX_LINE = 16 << 20

# The gateway's inherited file descriptors. Servers of every version expect the namespace at this number.
NAMESPACE_FD, CONTROL_FD, TCP_FD, DNS_FD, RAW_FD = range(3, 8)

# Both ranges are reserved for benchmarks. If the host's network uses them too, names that resolve there get
# synthetic addresses.
VETH_NETWORK = IPv4Network("198.18.0.0/16")
SYNTHETIC_NETWORK = IPv4Network("198.19.0.0/16")  # for names with no address that a sandbox can dial
GATEWAY_ADDRESS = VETH_NETWORK[1]

TCP_PORT = 1
DNS_PORT = 53
PROXY_PORT = 3128
GATEWAY_NAME = "gateway.sandlot.internal"
HOST_NAME = "host.sandlot.internal"


def encode_message(op: str, **fields: Any) -> bytes:
    return json.dumps({"op": op, **fields}).encode() + b"\n"

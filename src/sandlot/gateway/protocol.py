"""What the server and the gateway agree on.

They talk in JSON lines over a Unix socket. The gateway opens with `hello`, which gives VERSION and its
release; a server that differs in either replaces it. It then answers each order, in turn, with `done`:

    configure   the operator's settings, and the addresses whose policies to keep
    attach      the policy of the sandbox at an address
    detach      an address whose sandbox has ended
    ping        nothing

Unasked, it sends `refusal` and `fault`.
"""

import json
from ipaddress import IPv4Network
from typing import Any

VERSION = 2
MAX_LINE = 16 << 20

# The descriptors that the gateway starts with. A server of any version finds the namespace at this number.
NAMESPACE_FD, CONTROL_FD, TCP_FD, DNS_FD, RAW_FD = range(3, 8)

# Both are reserved for benchmarks. If the host's network uses them too, its names get stand-ins.
VETH_NETWORK = IPv4Network("198.18.0.0/16")
SYNTHETIC_NETWORK = IPv4Network("198.19.0.0/16")  # for names with no address that a sandbox could dial itself
GATEWAY_ADDRESS = VETH_NETWORK[1]

TCP_PORT = 1
DNS_PORT = 53
PROXY_PORT = 3128
GATEWAY_NAME = "gateway.sandlot.internal"
HOST_NAME = "host.sandlot.internal"


def encode_message(op: str, **fields: Any) -> bytes:
    return json.dumps({"op": op, **fields}).encode() + b"\n"

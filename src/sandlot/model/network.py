"""Egress policies and their rules."""

import re
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Literal, Self

from sandlot.model.addresses import Address, unwrap_ipv4

Action = Literal["allow", "deny"]
Headers = dict[str, dict[str, str]]  # by `host` or `host:port`, then by the header's name

ALL_PORTS = range(1, 65536)
JAVA_TRUST_STORE = "/etc/ssl/sandlot.jks"  # in a sandbox

_NAME = re.compile(r"(?:[a-z0-9_-]{1,63}\.)*(?!(?:\d+|0x[0-9a-f]*)\Z)[a-z0-9_-]{1,63}")
_INTERNAL_DOMAINS = tuple(
    f".{it}"
    for it in [
        "localhost",
        "localdomain",
        "local",
        "internal",
        "intranet",
        "private",
        "corp",
        "home",
        "lan",
        "svc",
        "arpa",
    ]
)
_RULE = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::([0-9]{1,5})(?:-([0-9]{1,5}))?)?|([0-9a-f:./]+)")


@dataclass(frozen=True, slots=True)
class Policy:
    name: str | None = None  # the named policy that this one was copied from
    default: Action = "allow"
    allow: tuple[str, ...] = ()
    deny: tuple[str, ...] = ()
    precedence: Action = "deny"  # which list wins when both match
    dns: tuple[str, ...] = ()
    headers: Headers = field(default_factory=dict, repr=False)  # the values are encrypted in a stored record


@dataclass(frozen=True, slots=True)
class PolicyRequest:
    """A named policy, with overrides for its fields. A header value of None keeps the current value."""

    name: str | None = None
    default: Action | None = None
    allow: tuple[str, ...] | None = None
    deny: tuple[str, ...] | None = None
    precedence: Action | None = None
    dns: tuple[str, ...] | None = None
    headers: dict[str, dict[str, str | None]] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, slots=True)
class NamedPolicy:
    policy: Policy
    label: str = ""
    description: str = ""


@dataclass(frozen=True, slots=True)
class EgressDenial:
    protocol: str  # dns or tcp
    host: str | None
    address: str | None
    port: int | None
    rule: str
    at: float = 0
    suppressed: int = 0  # how many went unreported before this one


def normalize_hostname(text: str) -> str | None:
    """Return the canonical form of a host name, or None for other text, such as any form of IP address."""
    name = text.lower().removesuffix(".")
    return name if text.isascii() and len(name) <= 253 and _NAME.fullmatch(name) else None


def with_java_trust_store(env: dict[str, str]) -> dict[str, str]:
    """Point any JVM at the sandbox's trust store. Existing options come later, so they take precedence."""
    options = f"-Djavax.net.ssl.trustStore={JAVA_TRUST_STORE} {env.get('JAVA_TOOL_OPTIONS', '')}"
    return env | {"JAVA_TOOL_OPTIONS": options.strip()}


def is_internal(name: str) -> bool:
    """Whether the name has one label, or lies in a domain that the public DNS does not have."""
    return "." not in name or name.endswith(_INTERNAL_DOMAINS)


@dataclass(frozen=True, slots=True)
class Rule:
    """An allowlist or denylist entry. With no name or network, it matches every host."""

    text: str
    name: str | None = None  # "*.example.com" is kept as ".example.com"
    network: IPv4Network | IPv6Network | None = None
    ports: range = ALL_PORTS

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse a rule. Raises ValueError, with examples of valid rules."""
        invalid = ValueError(
            f"{text[:80]!a} is not a rule; write a name, an address or a range, with a port if you like: "
            "example.com, *.example.com:443, 192.0.2.0/24, [2001:db8::1]:22 or *:8000-8099"
        )
        match = _RULE.fullmatch(text.lower()) if text.isascii() and len(text) <= 300 else None
        if not match:
            raise invalid
        host = match[1] or match[2] or match[5]
        ports = range(int(match[3]), int(match[4] or match[3]) + 1) if match[3] else ALL_PORTS
        if not ports or ports[0] not in ALL_PORTS or ports[-1] not in ALL_PORTS:
            raise invalid
        if host in ("*", "0.0.0.0/0"):  # other services use 0.0.0.0/0 to mean "everything"
            return cls(text, ports=ports)
        if name := normalize_hostname(host.removeprefix("*.")):
            return cls(text, f".{name}" if host.startswith("*.") else name, ports=ports)
        try:
            return cls(text, network=ip_network(host, strict=False), ports=ports)
        except ValueError:
            raise invalid from None

    def matches(self, name: str | None, address: Address | None) -> bool:
        if self.name:
            return name is not None and (
                name.endswith(self.name) if self.name[0] == "." else name == self.name
            )
        if self.network:
            return address is not None and (address in self.network or unwrap_ipv4(address) in self.network)
        return True

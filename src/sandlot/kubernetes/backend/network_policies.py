"""Builds NetworkPolicies. They can only allow traffic, so deny rules become the ranges that stay open."""

import logging
from collections.abc import Iterable, Iterator
from ipaddress import (
    IPv4Address,
    IPv4Network,
    IPv6Address,
    IPv6Network,
    collapse_addresses,
    ip_network,
    summarize_address_range,
)
from itertools import pairwise
from typing import Any

from sandlot.agent import handshake
from sandlot.gateway.policy_evaluator import OperatorRules, PolicyEvaluator, parse_rules
from sandlot.kubernetes.backend import manifests
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.objects import POD, Object
from sandlot.model.errors import SetupError, Unsupported
from sandlot.model.network import ALL_PORTS, Policy, Rule
from sandlot.settings.egress import NO_PROXY
from sandlot.settings.schema import Settings

log = logging.getLogger(__name__)

DEFAULT_DENY_NAME = "sandlot-sandboxes"
MAX_PORTS = 128  # per address: NetworkPolicy has port ranges only since Kubernetes 1.25

_ROLE = "policy"
_Network = IPv4Network | IPv6Network
_NOT_PUBLIC = """
    0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24
    192.0.2.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3
    ::/3 2001::/23 2001:db8::/32 2002::/16 3fff::/20 4000::/2 8000::/1
"""
_PRIVATE = [ip_network(text) for text in _NOT_PUBLIC.split()]
_LINK_LOCAL = [ip_network("169.254.0.0/16"), ip_network("fe80::/10")]
_DNS_PORTS = [{"protocol": "UDP", "port": 53}, {"protocol": "TCP", "port": 53}]


def _port_mask(ports: range) -> int:
    """Return the ports as a bitmask."""
    return (1 << ports.stop) - (1 << ports.start)


_ALL_PORTS_MASK = _port_mask(ALL_PORTS)


def check_settings(settings: Settings) -> None:
    url = settings.upstream_proxy.get_secret_value() if settings.upstream_proxy else NO_PROXY
    for name, is_set in (
        ("upstream_proxy", url != NO_PROXY),
        ("upstream_proxy_ca", settings.upstream_proxy_ca),
    ):
        if is_set:
            raise SetupError(
                f"{name} would not apply to sandboxes on a cluster, which do not use the gateway. "
                "Leave it out. For the server's own calls, set HTTPS_PROXY and SSL_CERT_FILE."
            )
    if settings.proxy.https:
        log.warning("the environment's proxy applies to the server's own requests, but not to sandboxes")
    for name in "egress_open", "egress_deny":
        if named := [rule.text for rule in parse_rules(getattr(settings, name)) if rule.name]:
            raise SetupError(
                f"{name}: a NetworkPolicy cannot name a host, such as {named[0]}. Give addresses."
            )
    if settings.egress_deny and settings.pod_network_policy == "unenforced":
        raise SetupError(
            'egress_deny cannot be enforced with pod_network_policy = "unenforced". Remove one of them.'
        )
    try:
        egress_rules(settings, Policy(), privileged=False)
    except Unsupported as error:
        raise SetupError(f"egress_open and egress_deny: {error}") from None


def default_deny_policy(settings: Settings) -> Object:
    """The policy for all Sandlot's Pods from their start: replicas can reach the agent, and no egress."""
    roles = {"key": metadata_keys.ROLE, "operator": "In", "values": [claims.ROLE, manifests.HELPER_ROLE]}
    return _policy_manifest(
        settings,
        DEFAULT_DENY_NAME,
        {"matchLabels": metadata_keys.MANAGED_SELECTOR, "matchExpressions": [roles]},
    )


def pod_policy(settings: Settings, pod: Object, rules: list[Object]) -> Object:
    """The egress that one Pod is also allowed. The Pod owns it, and it never applies to a later Pod."""
    boot_id = manifests.boot_id_of(pod)
    policy = _policy_manifest(
        settings, manifests.dependent_name(boot_id, "egress"), {"matchLabels": {manifests.BOOT_ID: boot_id}}
    )
    policy["metadata"]["ownerReferences"] = manifests.owner_references(POD, pod)
    if rules:
        policy["spec"]["egress"] = rules
    return policy


def egress_rules(settings: Settings, policy: Policy, *, privileged: bool) -> list[Object]:
    """Return rules for TCP and DNS that match the local gateway. The policy must contain no host names."""
    by_ports: dict[int, list[_Network]] = {}
    for networks, ports in _address_ranges(settings, policy, privileged):
        by_ports.setdefault(ports, []).extend(networks)
    rules = [
        {"to": _ip_blocks(networks), "ports": _port_entries(ports)}
        for ports, networks in by_ports.items()
        if ports
    ]
    if (
        PolicyEvaluator(policy, OperatorRules(deny=parse_rules(settings.egress_deny)))
        .decide_lookup("any.example")
        .allowed
    ):
        servers = [{"ipBlock": {"cidr": str(ip_network(address))}} for address in settings.pod_dns]
        cluster_dns = {"namespaceSelector": {}, "podSelector": {"matchLabels": {"k8s-app": "kube-dns"}}}
        rules.append({"to": servers or [cluster_dns], "ports": _DNS_PORTS})
    return rules


def _policy_manifest(settings: Settings, name: str, selector: Object) -> Object:
    servers: list[Object] = [
        {"podSelector": {"matchLabels": manifests.parse_pairs(settings.pod_replica_labels)}}
    ]
    servers += [{"ipBlock": {"cidr": each}} for each in settings.pod_replica_ranges]
    ingress = [{"from": servers, "ports": [{"protocol": "TCP", "port": handshake.PORT}]}]
    spec = {"podSelector": selector, "policyTypes": ["Ingress", "Egress"], "ingress": ingress}
    return {"metadata": {"name": name, "labels": metadata_keys.base_labels(_ROLE)}, "spec": spec}


def _address_ranges(
    settings: Settings, policy: Policy, privileged: bool
) -> Iterator[tuple[list[_Network], int]]:
    """Split the address space at every rule boundary. Yield each range with its bitmask of open ports."""
    allow, deny, operator_deny = (
        parse_rules(policy.allow),
        parse_rules(policy.deny),
        parse_rules(settings.egress_deny),
    )
    explicit = [rule for rule in allow if privileged and rule.network and rule.network.prefixlen]
    private_allow_rules = *parse_rules(settings.egress_open), *explicit
    named = [
        *_PRIVATE,
        *_LINK_LOCAL,
        *(rule.network for rule in (*allow, *deny, *operator_deny, *private_allow_rules) if rule.network),
    ]
    default = _ALL_PORTS_MASK if policy.default == "allow" else 0
    family: Any
    for family, end in (IPv4Address, 1 << 32), (IPv6Address, 1 << 128):
        same_family = [each for each in named if isinstance(each.network_address, family)]
        boundaries = {
            0,
            end,
            *(int(each[0]) for each in same_family),
            *(int(each[-1]) + 1 for each in same_family),
        }
        for start, stop in pairwise(sorted(boundaries)):
            first = family(start)
            allowed, denied = _matching_ports(allow, first), _matching_ports(deny, first)
            ports = (default | allowed) & ~denied | (allowed if policy.precedence == "allow" else 0)
            if first.is_link_local:  # cloud metadata services: as in the gateway, "*" does not open these
                ports &= _matching_ports([rule for rule in private_allow_rules if rule.network], first)
            elif any(first in each for each in _PRIVATE):
                ports &= _matching_ports(private_allow_rules, first)
            yield (
                list(summarize_address_range(first, family(stop - 1))),
                ports & ~_matching_ports(operator_deny, first),
            )


def _matching_ports(rules: Iterable[Rule], address: IPv4Address | IPv6Address) -> int:
    ports = 0
    for rule in rules:
        if not rule.network or address in rule.network:
            ports |= _port_mask(rule.ports)
    return ports


def _ip_blocks(networks: list[Any]) -> list[Object]:
    """Return the shorter of two forms: the ranges themselves, or everything except the other ranges."""
    blocks: list[Object] = []
    everything: Any
    for everything in IPv4Network("0.0.0.0/0"), IPv6Network("::/0"):
        same_family = list(
            collapse_addresses(each for each in networks if each.version == everything.version)
        )
        others = _complement(everything, same_family)
        if others and len(others) < len(same_family):
            blocks.append({"ipBlock": {"cidr": str(everything), "except": list(map(str, others))}})
        else:
            blocks += [{"ipBlock": {"cidr": str(each)}} for each in same_family]
    return blocks


def _complement(everything: Any, ordered: list[Any]) -> list[_Network]:
    family = type(everything.network_address)
    starts = [0, *(int(each[-1]) + 1 for each in ordered)]
    stops = [*(int(each[0]) for each in ordered), everything.num_addresses]
    gaps = [
        (family(start), family(stop - 1)) for start, stop in zip(starts, stops, strict=True) if start < stop
    ]
    return [network for gap in gaps for network in summarize_address_range(*gap)]


def _port_entries(ports: int) -> list[Object]:
    if ports == _ALL_PORTS_MASK:
        return [{"protocol": "TCP"}]
    if ports.bit_count() > MAX_PORTS:
        raise Unsupported(
            f"a NetworkPolicy can open all of an address's ports, or up to {MAX_PORTS}, and cannot close "
            "single ones. Deny by default, and allow the ports that are needed.",
            field="network",
        )
    numbers = [number for number, bit in enumerate(reversed(f"{ports:b}")) if bit == "1"]
    return [{"protocol": "TCP", "port": number} for number in numbers]

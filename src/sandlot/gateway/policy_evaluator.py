"""Evaluates egress policies. This module does no network I/O."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from sandlot.model.addresses import Address, is_public, unwrap_ipv4
from sandlot.model.network import ALL_PORTS, Policy, Rule, is_internal

_MAX_NAMES_TRIED = 64  # each is checked against every rule, on the one core that all sandboxes share


@dataclass(frozen=True, slots=True)
class Target:
    name: str | None
    address: Address | None  # None until the name is looked up
    port: int
    is_host_address: bool = False  # the address is one of the host's
    # Only the client claims that the name has this address, so it matches deny rules but not allow rules.
    name_unverified: bool = False
    address_hidden: bool = False  # only the upstream proxy or a VPN knows the name's real address
    proxy_resolves: bool = False  # the upstream proxy may be sent the name to resolve


@dataclass(frozen=True, slots=True)
class Verdict:
    allowed: bool
    rule: str


@dataclass(frozen=True, slots=True)
class OperatorRules:
    """The operator's rules, which apply to every sandbox."""

    open: tuple[Rule, ...] = ()
    deny: tuple[Rule, ...] = ()


def parse_rules(texts: Iterable[str]) -> tuple[Rule, ...]:
    return tuple(map(Rule.parse, texts))


class PolicyEvaluator:
    def __init__(self, policy: Policy, operator_rules: OperatorRules, privileged: bool = False) -> None:
        self._operator_rules = operator_rules
        self._default = Verdict(policy.default == "allow", f"default: {policy.default}")
        allow, deny = parse_rules(policy.allow), parse_rules(policy.deny)
        lists = [("deny", deny), ("allow", allow)]
        self._rule_lists = [
            ("egress_deny", operator_rules.deny),
            *(lists if policy.precedence == "deny" else lists[::-1]),
        ]
        explicit = [rule for rule in allow if rule.name or (rule.network and rule.network.prefixlen)]
        self._private_allow_rules = (*operator_rules.open, *(explicit if privileged else ()))
        self._name_rules = [rule for rule in (*allow, *deny, *operator_rules.deny) if rule.name]
        # A wildcard's ".example.com" represents the subdomains that no other rule names.
        self._allowed_names = {rule.name for rule in (*allow, *operator_rules.open) if rule.name}

    def decide(self, target: Target) -> Verdict:
        for source, rules in self._rule_lists:
            if rule := _first_match(rules, target, for_allow=source == "allow"):
                verdict = Verdict(source == "allow", f"{source}: {rule.text}")
                break
        else:
            verdict = self._default
        return (verdict.allowed and self._deny_if_private(target)) or verdict

    def some_name_allows(self, target: Target) -> bool:
        """Whether any host name would allow this address and port. True if there are too many to try."""
        names = (None, *self._allowed_names)
        if len(names) > _MAX_NAMES_TRIED:
            return True
        return any(self.decide(replace(target, name=name)).allowed for name in names)

    def decide_lookup(self, name: str) -> Verdict:
        """Allow a DNS lookup only if some port of the name may be allowed, since a query can leak data."""
        for source, rules in self._rule_lists:
            for rule in rules:
                if rule.matches(name, None) and (source == "allow" or rule.ports == ALL_PORTS):
                    return Verdict(source == "allow", f"{source}: {rule.text}")
        return self._default

    def decide_dns_server(self, server: Target) -> Verdict:
        """Check a sandbox's own DNS server. It needs no allow rule, but must not be denied or private."""
        if rule := _first_match(self._operator_rules.deny, server):
            return Verdict(False, f"egress_deny: {rule.text}")
        return self._deny_if_private(server) or Verdict(True, "dns")

    def depends_on_name(self, port: int) -> bool:
        return any(port in rule.ports for rule in self._name_rules)

    def is_opened_by_operator(self, name: str) -> bool:
        """Whether `egress_open` has this name. It may lead to a private address, so the host resolves it."""
        return any(rule.name and rule.matches(name, None) for rule in self._operator_rules.open)

    def allows_private(self, name: str) -> bool:
        """Whether a rule lets this name lead to a private address, on some port."""
        return any(rule.name and rule.matches(name, None) for rule in self._private_allow_rules)

    def _deny_if_private(self, target: Target) -> Verdict | None:
        if target.address_hidden and target.name and not target.is_host_address:
            closed = is_internal(target.name) and not _first_match(
                self._private_allow_rules, replace(target, address=None)
            )
            return Verdict(False, "private") if closed else None
        if target.address is None or (is_public(target.address) and not target.is_host_address):
            return None
        address = unwrap_ipv4(target.address)
        # Cloud metadata services are link-local, and a name's owner can point the name there.
        private_allow_rules = [
            rule for rule in self._private_allow_rules if rule.network or not address.is_link_local
        ]
        if _first_match(private_allow_rules, target, for_allow=True):
            return None
        return Verdict(False, "host" if target.is_host_address or address.is_loopback else "private")


def _first_match(rules: Iterable[Rule], target: Target, for_allow: bool = False) -> Rule | None:
    name = None if for_allow and target.name_unverified else target.name
    return next((it for it in rules if target.port in it.ports and it.matches(name, target.address)), None)

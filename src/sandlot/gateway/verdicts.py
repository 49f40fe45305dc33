"""What a policy allows. Nothing here touches the network."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from sandlot.model.addresses import Address, is_public, unwrapped
from sandlot.model.network import EVERY_PORT, Policy, Rule, is_internal

_NAMES_TRIED = 64  # each is held against every rule, on the one core that all sandboxes share


@dataclass(frozen=True, slots=True)
class Target:
    name: str | None
    address: Address | None  # None until the name is looked up
    port: int
    own: bool = False  # the address is one of the host's
    claimed: bool = False  # only the client says that the name has this address: it counts against, never for
    hidden: bool = False  # only the upstream proxy or a VPN knows the name's real address
    by_name: bool = False  # the upstream proxy may be given the name, and look it up itself


@dataclass(frozen=True, slots=True)
class Verdict:
    allowed: bool
    rule: str


@dataclass(frozen=True, slots=True)
class Bounds:
    """The operator's settings, which hold for every sandbox."""

    open: tuple[Rule, ...] = ()
    deny: tuple[Rule, ...] = ()


def parsed(texts: Iterable[str]) -> tuple[Rule, ...]:
    return tuple(map(Rule.parse, texts))


class Judge:
    def __init__(self, policy: Policy, bounds: Bounds, privileged: bool = False) -> None:
        self._bounds = bounds
        self._default = Verdict(policy.default == "allow", f"default: {policy.default}")
        allow, deny = parsed(policy.allow), parsed(policy.deny)
        lists = [("deny", deny), ("allow", allow)]
        self._lists = [("egress_deny", bounds.deny), *(lists if policy.precedence == "deny" else lists[::-1])]
        explicit = [rule for rule in allow if rule.name or (rule.network and rule.network.prefixlen)]
        self._openers = (*bounds.open, *(explicit if privileged else ()))
        self._named = [rule for rule in (*allow, *deny, *bounds.deny) if rule.name]
        # A wildcard's ".example.com" stands for the subdomains that no other rule has.
        self._favoured = {rule.name for rule in (*allow, *bounds.open) if rule.name}

    def decide(self, target: Target) -> Verdict:
        for source, rules in self._lists:
            if rule := _first(rules, target, in_favour=source == "allow"):
                verdict = Verdict(source == "allow", f"{source}: {rule.text}")
                break
        else:
            verdict = self._default
        return (verdict.allowed and self._closed(target)) or verdict

    def some_name_allows(self, target: Target) -> bool:
        """Whether its address and port are allowed under any name at all. In doubt, they are."""
        names = (None, *self._favoured)
        if len(names) > _NAMES_TRIED:
            return True
        return any(self.decide(replace(target, name=name)).allowed for name in names)

    def resolves(self, name: str) -> Verdict:
        """Allowed if some port of it may be. No other may reach a name server: a name can carry data."""
        for source, rules in self._lists:
            for rule in rules:
                if rule.covers(name, None) and (source == "allow" or rule.ports == EVERY_PORT):
                    return Verdict(source == "allow", f"{source}: {rule.text}")
        return self._default

    def may_ask(self, server: Target) -> Verdict:
        """A name server of the sandbox's own needs no allow rule, but it is no way into what is closed."""
        if rule := _first(self._bounds.deny, server):
            return Verdict(False, f"egress_deny: {rule.text}")
        return self._closed(server) or Verdict(True, "dns")

    def minds_names(self, port: int) -> bool:
        return any(port in rule.ports for rule in self._named)

    def is_operators(self, name: str) -> bool:
        """Opened by a setting. Whoever answers for such a name picks a private address, so the host must."""
        return any(rule.name and rule.covers(name, None) for rule in self._bounds.open)

    def opens(self, name: str) -> bool:
        """Whether a rule lets this name lead to a private address, on some port."""
        return any(rule.name and rule.covers(name, None) for rule in self._openers)

    def _closed(self, target: Target) -> Verdict | None:
        if target.hidden and target.name and not target.own:
            closed = is_internal(target.name) and not _first(self._openers, replace(target, address=None))
            return Verdict(False, "private") if closed else None
        if target.address is None or (is_public(target.address) and not target.own):
            return None
        address = unwrapped(target.address)
        # A cloud machine's credentials are served there, and a name's owner can point it anywhere.
        openers = [rule for rule in self._openers if rule.network or not address.is_link_local]
        if _first(openers, target, in_favour=True):
            return None
        return Verdict(False, "host" if target.own or address.is_loopback else "private")


def _first(rules: Iterable[Rule], target: Target, in_favour: bool = False) -> Rule | None:
    name = None if in_favour and target.claimed else target.name
    return next((it for it in rules if target.port in it.ports and it.covers(name, target.address)), None)

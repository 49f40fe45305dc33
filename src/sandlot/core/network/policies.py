"""Named egress policies, and policy validation."""

import re
from dataclasses import replace
from ipaddress import ip_address

from sandlot.core.context import Context
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound, suggest
from sandlot.model.events import Event
from sandlot.model.identity import OPERATOR, Caller, Scope
from sandlot.model.network import ALL_PORTS, NamedPolicy, Policy, PolicyRequest, Rule

DEFAULT_POLICY = "default"

_BUILT_IN = NamedPolicy(Policy(DEFAULT_POLICY), "Default", "The public internet, and nothing private.")
_MAX_RULES = 512
_MAX_DNS = 4
_MAX_HEADERS = 32
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]{1,128}", re.ASCII)
_HEADER_VALUE = re.compile(r"[!-~](?:[ -~]{0,8190}[!-~])?")
_RESERVED_HEADERS = {
    "host",
    "content-length",
    "transfer-encoding",
    "connection",
    "upgrade",
    "expect",
    "te",
    "trailer",
}


class NamedPolicies:
    """Policies that the operator defines and anyone may use. A sandbox stores its own copy."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._entries = context.store.collection("policies", NamedPolicy)

    async def all(self, caller: Caller) -> list[NamedPolicy]:
        validation.require_scope(caller, Scope.READ)
        return list((await self._known()).values())

    async def find(self, name: str) -> Policy:
        known = await self._known()
        if name not in known and name not in (known := await self._latest()):
            message = f"there is no policy {name[:64]!r}. {suggest(name[:64], known)}"
            raise Invalid(message, code="unknown_policy", field="policy")
        return known[name].policy

    async def set(
        self, caller: Caller, name: str, request: PolicyRequest, label: str, description: str
    ) -> NamedPolicy:
        validation.require_operator(caller)
        validation.check_name(name)
        validation.check_text("label", label, 128)
        validation.check_text("description", description, 1024)
        if request.allow and not request.deny and not request.default:
            raise default_action_required()
        entry = NamedPolicy(apply_overrides(Policy(name), request), label or name, description)
        self._context.backend.check_policy(entry.policy)
        await self._entries.put(name, entry, [self._event("policy.set", name)])
        return entry

    async def delete(self, caller: Caller, name: str) -> None:
        """Delete a policy. Deleting `default` restores the built-in policy."""
        validation.require_operator(caller)
        if name not in await self._latest():
            raise NotFound(f"there is no policy {name[:64]!r}.", code="policy_not_found")
        await self._entries.delete(name, [self._event("policy.deleted", name)])

    async def _known(self) -> dict[str, NamedPolicy]:
        return {DEFAULT_POLICY: _BUILT_IN} | await self._entries.all()

    async def _latest(self) -> dict[str, NamedPolicy]:
        return {DEFAULT_POLICY: _BUILT_IN} | await self._entries.read_consistent()

    def _event(self, type: str, name: str) -> Event:
        return Event(type, self._context.now(), OPERATOR, OPERATOR.principal, data={"policy": name})


def default_action_required() -> Invalid:
    message = (
        'an allow list restricts nothing while the default is "allow". Set default to "deny" or "allow".'
    )
    return Invalid(message, field="network.default")


def apply_overrides(policy: Policy, request: PolicyRequest) -> Policy:
    """Validate the request's fields and apply them to the policy. The caller handles the headers."""
    for field, texts in ("network.allow", request.allow or ()), ("network.deny", request.deny or ()):
        _check_count(field, len(texts), _MAX_RULES)
        for text in texts:
            _parse_rule(field, text)
    _check_count("network.dns", len(request.dns or ()), _MAX_DNS)
    for server in request.dns or ():
        try:
            ip_address(server)
        except ValueError:
            message = f"network.dns takes addresses, such as 192.0.2.53, and {server[:64]!r} is not one."
            raise Invalid(message, field="network.dns") from None
    given = {name: getattr(request, name) for name in ("default", "allow", "deny", "precedence", "dns")}
    return replace(policy, **{name: value for name, value in given.items() if value is not None})


def validate_headers(request: PolicyRequest) -> dict[str, dict[str, str | None]]:
    """Validate the headers, and return them by normalized host. Errors never include a header's value."""
    field = "network.headers"
    _check_count(field, len(request.headers), _MAX_HEADERS)
    found = {}
    for text, headers in request.headers.items():
        rule = _parse_rule(field, text)
        if not rule.name or rule.name[0] == "." or (len(rule.ports) > 1 and rule.ports != ALL_PORTS):
            message = f"{field} takes whole host names, such as api.example.com or api.example.com:8443."
            raise Invalid(message, field=field)
        host = rule.name if 443 in rule.ports else f"{rule.name}:{rule.ports[0]}"
        if host in found or len({name.lower() for name in headers}) < len(headers):
            raise Invalid(f"{field} has {host}, or one of its headers, twice. Give it once.", field=field)
        _check_count(f"{field}.{host}", len(headers), _MAX_HEADERS)
        for name, value in headers.items():
            if not _HEADER_NAME.fullmatch(name) or name.lower() in _RESERVED_HEADERS:
                raise Invalid(f"{field} cannot set a header named {name[:64]!r}.", field=field)
            if value is not None and not _HEADER_VALUE.fullmatch(value):
                raise Invalid(
                    f"{field}: the value of {name} must be 1 to 8192 printable ASCII characters, "
                    "with no space or newline at either end.",
                    field=field,
                )
        found[host] = headers
    return {host: headers for host, headers in found.items() if headers}


def _parse_rule(field: str, text: str) -> Rule:
    try:
        return Rule.parse(text)
    except ValueError as error:
        raise Invalid(f"{field}: {error}.", field=field) from None


def _check_count(field: str, count: int, maximum: int) -> None:
    if count > maximum:
        raise Invalid(f"{field} takes at most {maximum} entries.", field=field)

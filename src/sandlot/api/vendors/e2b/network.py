"""A sandbox's egress rules and ingress settings."""

import re
from typing import Annotated, Any

from pydantic import Field

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.e2b.formats import Json, SandboxRefDep
from sandlot.api.vendors.envd.connect import Message
from sandlot.core.network.service import DEFAULT_POLICY
from sandlot.core.service import Core
from sandlot.model.credentials import MAX_PER_REQUEST, require_scopes
from sandlot.model.errors import Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.network import Action, PolicyRequest
from sandlot.model.ports import PreviewConfig
from sandlot.model.sandbox import Spec
from sandlot.model.validation import check_range

router = StrictRouter()

_ALL_IPV4 = "0.0.0.0/0"
_REDACTED = "[hidden]"  # replaces a header value; sending it back keeps the stored value
_SECRET_PLACEHOLDER = re.compile(r"\$\{e2b\.secrets\.([^{}]{1,128})\}")
_MAX_VALUE = 8192


class _Transform(Message):
    headers: dict[str, Annotated[str, Field(max_length=_MAX_VALUE)]] = {}


class _Rule(Message):
    transform: _Transform | None = None


class Egress(Message):
    allow_out: list[str] = []
    deny_out: list[str] = []
    dns_servers: list[str] = []
    egress_proxy: dict[str, Any] | None = None
    rules: dict[str, list[_Rule]] = {}

    async def request(self, core: Core, caller: Caller, internet: bool | None) -> PolicyRequest:
        """Build the policy request. Omitted fields come from the operator's default policy."""
        if self.egress_proxy:
            message = "egressProxy is not supported: Sandlot's gateway connects directly. Leave it out."
            raise Unsupported(message, field="egressProxy")
        default: Action | None = None
        if internet is False or _ALL_IPV4 in self.deny_out:
            default = "deny"
        elif self.allow_out:
            default = (await core.network.policies.find(DEFAULT_POLICY)).default
        return PolicyRequest(
            default=default,
            allow=tuple(self.allow_out) or (() if default == "deny" else None),
            deny=tuple(each for each in self.deny_out if each != _ALL_IPV4) or None,
            precedence="allow" if self.allow_out else None,
            dns=tuple(self.dns_servers) or None,
            headers=await _resolve_headers(core, caller, self.rules),
        )


def placeholder(secret: str) -> str | None:
    """Return the placeholder that refers to this secret in a rule. Some names have no placeholder."""
    text = f"${{e2b.secrets.{secret}}}"
    return text if _SECRET_PLACEHOLDER.fullmatch(text) else None


async def _resolve_headers(
    core: Core, caller: Caller, rules: dict[str, list[_Rule]]
) -> dict[str, dict[str, str | None]]:
    """Replace each secret placeholder with the secret's current value."""
    asked = {
        host: {
            name: value for rule in each if rule.transform for name, value in rule.transform.headers.items()
        }
        for host, each in rules.items()
    }
    values = [value for headers in asked.values() for value in headers.values()]
    if any("${e2b." in _SECRET_PLACEHOLDER.sub("", value) for value in values):
        raise Unsupported("the only placeholder allowed in a rule is ${e2b.secrets.NAME}.", field="rules")
    names = [name for value in values for name in _SECRET_PLACEHOLDER.findall(value)]
    if names:
        require_scopes(caller)
        check_range("the number of secrets in rules", len(names), 0, MAX_PER_REQUEST)
    secrets = {name: (await core.credentials.get_login(caller.owner, name, "rules"))[1] for name in names}

    def filled(value: str) -> str | None:
        return None if value == _REDACTED else _SECRET_PLACEHOLDER.sub(lambda match: secrets[match[1]], value)

    return {host: {name: filled(value) for name, value in headers.items()} for host, headers in asked.items()}


class Network(Egress):
    allow_public_traffic: bool = True
    expose_localhost_ports: bool = True
    mask_request_host: str = ""
    https_ports: list[Integer] = []

    def exposure(self) -> PreviewConfig:
        if self.https_ports:
            message = "httpsPorts is not supported: previews speak plain HTTP to a program. Leave it out."
            raise Unsupported(message, field="httpsPorts")
        if not self.expose_localhost_ports:
            raise Unsupported(
                "exposeLocalhostPorts cannot be false: previews reach every port through loopback. "
                "To keep them private, set allowPublicTraffic to false.",
                field="exposeLocalhostPorts",
            )
        return PreviewConfig(public=self.allow_public_traffic, host_header=self.mask_request_host)


def network_view(spec: Spec) -> Json:
    policy, exposure = spec.network, spec.exposure
    rules = {
        host: [{"transform": {"headers": dict.fromkeys(names, _REDACTED)}}]
        for host, names in policy.headers.items()
    }
    optional = {
        "allowOut": policy.allow,
        "denyOut": policy.deny + (_ALL_IPV4,) * (policy.default == "deny"),
        "dnsServers": policy.dns,
        "rules": rules,
        "maskRequestHost": exposure.host_header,
    }
    always = {"allowPublicTraffic": exposure.public, "exposeLocalhostPorts": True}
    return always | {name: it for name, it in optional.items() if it}


class _ReplaceNetworkBody(Egress):
    internet: bool | None = Field(None, alias="allow_internet_access")


@router.put("/sandboxes/{id}/network", status_code=204)
async def replace_network(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: _ReplaceNetworkBody
) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    request = await body.request(core, Caller(sandbox.owner, caller.scopes), body.internet)
    await core.network.set(caller, sandbox.id, request)

"""A sandbox's network: the rules for what leaves, and who may come in."""

from typing import Any

from pydantic import Field

from sandlot.api.e2b.wire import Json, TheSandbox
from sandlot.api.envd.connect import Message
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Whole
from sandlot.core.policies import DEFAULT
from sandlot.core.service import Core
from sandlot.model.errors import Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.network import Action, PolicyRequest
from sandlot.model.ports import Exposure
from sandlot.model.sandbox import Spec

router = StrictRouter()

_EVERYTHING = "0.0.0.0/0"
_HIDDEN = "[hidden]"  # shown for a header's value. Sent back, it keeps that value.


class _Transform(Message):
    headers: dict[str, str] = {}


class _Rule(Message):
    transform: _Transform | None = None


class Egress(Message):
    allow_out: list[str] = []
    deny_out: list[str] = []
    dns_servers: list[str] = []
    egress_proxy: dict[str, Any] | None = None
    rules: dict[str, list[_Rule]] = {}

    async def request(self, core: Core, caller: Caller, internet: bool | None) -> PolicyRequest:
        """What is left out is as the operator's default policy has it."""
        if self.egress_proxy:
            message = "egressProxy is not supported: Sandlot's gateway dials out by itself. Leave it out."
            raise Unsupported(message, field="egressProxy")
        default: Action | None = None
        if internet is False or _EVERYTHING in self.deny_out:
            default = "deny"
        elif self.allow_out:
            default = (await core.network.policies.find(DEFAULT)).default
        return PolicyRequest(
            default=default,
            allow=tuple(self.allow_out) or (() if default == "deny" else None),
            deny=tuple(each for each in self.deny_out if each != _EVERYTHING) or None,
            precedence="allow" if self.allow_out else None,
            dns=tuple(self.dns_servers) or None,
            headers={host: _headers(rules) for host, rules in self.rules.items()},
        )


def _headers(rules: list[_Rule]) -> dict[str, str | None]:
    pairs = [pair for rule in rules if rule.transform for pair in rule.transform.headers.items()]
    return {name: None if value == _HIDDEN else value for name, value in pairs}


class Network(Egress):
    allow_public_traffic: bool = True
    mask_request_host: str = ""
    https_ports: list[Whole] = []

    def exposure(self) -> Exposure:
        if self.https_ports:
            message = "httpsPorts is not supported: previews speak plain HTTP to a program. Leave it out."
            raise Unsupported(message, field="httpsPorts")
        return Exposure(public=self.allow_public_traffic, host_header=self.mask_request_host)


def shown(spec: Spec) -> Json:
    policy, exposure = spec.network, spec.exposure
    rules = {
        host: [{"transform": {"headers": dict.fromkeys(names, _HIDDEN)}}]
        for host, names in policy.headers.items()
    }
    optional = {
        "allowOut": policy.allow,
        "denyOut": policy.deny + (_EVERYTHING,) * (policy.default == "deny"),
        "dnsServers": policy.dns,
        "rules": rules,
        "maskRequestHost": exposure.host_header,
    }
    return {"allowPublicTraffic": exposure.public} | {name: it for name, it in optional.items() if it}


class _Replacement(Egress):
    internet: bool | None = Field(None, alias="allow_internet_access")


@router.put("/sandboxes/{id}/network", status_code=204)
async def replace_network(core: TheCore, caller: TheCaller, ref: TheSandbox, body: _Replacement) -> None:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    await core.network.set(caller, sandbox.id, await body.request(core, caller, body.internet))

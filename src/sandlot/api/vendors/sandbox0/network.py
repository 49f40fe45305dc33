"""Network policy."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator
from pydantic.alias_generators import to_camel

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import Json, Reply, SandboxRefDep, make_router, success_reply
from sandlot.core.service import Core
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller
from sandlot.model.network import ALL_PORTS, Policy, PolicyRequest, Rule
from sandlot.model.requests import SandboxUpdate
from sandlot.model.sandbox import Sandbox, SandboxRef

router = make_router("/sandboxes/{id}/network")

POLICY_NOTE = "sandbox0"  # the policy as submitted, including lists that its mode does not apply
_MAX_RULES = 512


def _require_empty(rules: list[Any]) -> list[Any]:
    if rules:
        raise ValueError("this server has no such rules. Use the allowed and denied lists")
    return rules


def _reject_proxy(proxy: dict[str, Any]) -> dict[str, Any]:
    if proxy:
        raise ValueError("this server has no proxy for one sandbox. Ask the operator to set upstream_proxy")
    return proxy


_Empty = Annotated[list[Any], AfterValidator(_require_empty)]  # newer clients send these by default


class CamelSchema(Schema, alias_generator=to_camel):
    """Accepts both cases: the vendor's guide uses snake_case, but its server takes camelCase."""

    @model_validator(mode="before")
    @classmethod
    def _accept_snake_case(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields = cls.model_fields
        aliased = {(name in fields and fields[name].alias) or name: value for name, value in data.items()}
        if len(aliased) < len(data):
            raise ValueError("a field is given in both of its spellings")
        return aliased


class PortRange(CamelSchema):
    port: int = Field(ge=1, le=65535)
    protocol: Literal["tcp", "udp", "TCP", "UDP", ""] | None = None
    end_port: int | None = Field(None, ge=0, le=65535)

    @property
    def is_udp(self) -> bool:
        return self.protocol in ("udp", "UDP")

    def __str__(self) -> str:
        return f"{self.port}-{self.end_port}" if self.end_port else str(self.port)


class Egress(CamelSchema):
    allowed_domains: list[str] = Field([], max_length=_MAX_RULES)
    allowed_cidrs: list[str] = Field([], max_length=_MAX_RULES)
    allowed_ports: list[PortRange] = Field([], max_length=64)
    denied_domains: list[str] = Field([], max_length=_MAX_RULES)
    denied_cidrs: list[str] = Field([], max_length=_MAX_RULES)
    denied_ports: list[PortRange] = Field([], max_length=64)
    traffic_rules: _Empty = []
    protocol_rules: _Empty = []
    credential_rules: _Empty = []
    proxy: Annotated[dict[str, Any], AfterValidator(_reject_proxy)] = {}


class PolicyBody(CamelSchema):
    mode: Literal["allow-all", "block-all"]
    egress: Egress | None = None
    credential_bindings: _Empty = []

    def request(self) -> PolicyRequest:
        """Build the policy request. Allowed ports restrict the allowed hosts. Deny lists always win."""
        egress = self.egress or Egress()
        if self.mode == "allow-all":
            ports = [
                f"*:{port}" for port in egress.denied_ports if not port.is_udp
            ]  # outbound UDP is always blocked
            return PolicyRequest(None, "allow", (), (*egress.denied_domains, *egress.denied_cidrs, *ports))
        if any(port.is_udp for port in egress.allowed_ports):
            raise unsupported_error("UDP egress", "egress.allowedPorts", "Leave it out; DNS needs no rule.")
        allow = [*egress.allowed_domains, *egress.allowed_cidrs]
        if egress.allowed_ports:
            hosts = [f"[{host}]" if ":" in host else host for host in allow] or ["*"]
            allow = [f"{host}:{port}" for host in hosts for port in egress.allowed_ports]
        return PolicyRequest(None, "deny", tuple(allow), ())

    def notes(self) -> dict[str, str]:
        written = self.model_dump_json(by_alias=True, exclude_unset=True)
        if len(written) > 64 << 10:
            raise Invalid("a network policy may be at most 64 KiB. Use wildcards and ranges.", field="egress")
        return {POLICY_NOTE: written}


def view(policy: Policy, notes: dict[str, str]) -> Json:
    """Return the policy as submitted, unless another API has changed it since."""
    if POLICY_NOTE in notes:
        written = PolicyBody.model_validate_json(notes[POLICY_NOTE])
        meant = written.request()
        if (meant.default, meant.allow, meant.deny) == (policy.default, policy.allow, policy.deny):
            return written.model_dump(by_alias=True, exclude_unset=True)
    egress: dict[str, list[Any]] = {}
    for verdict, texts in ("allowed", policy.allow), ("denied", policy.deny):
        for rule in map(Rule.parse, texts):
            if rule.network:
                egress.setdefault(f"{verdict}Cidrs", []).append(str(rule.network))
            elif rule.name or rule.ports == ALL_PORTS:
                name = rule.name or ""
                egress.setdefault(f"{verdict}Domains", []).append(name if name[:1].strip(".") else f"*{name}")
            if rule.ports != ALL_PORTS:
                port = {"port": rule.ports[0], "endPort": rule.ports[-1], "protocol": "tcp"}
                egress.setdefault(f"{verdict}Ports", []).append(port)
    return {
        "mode": "allow-all" if policy.default == "allow" else "block-all",
        **({"egress": egress} if egress else {}),
    }


async def apply(core: Core, caller: Caller, ref: SandboxRef, body: PolicyBody) -> Sandbox:
    notes = body.notes()
    await core.network.set(caller, ref, body.request())
    return await core.sandboxes.update(caller, ref, SandboxUpdate(notes=notes))


@router.get("")
async def get_policy(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    spec = (await core.sandboxes.get(caller, ref)).spec
    return success_reply(view(spec.network, spec.notes))


@router.put("")
async def set_policy(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: PolicyBody) -> Reply:
    spec = (await apply(core, caller, ref, body)).spec
    return success_reply(view(spec.network, spec.notes))

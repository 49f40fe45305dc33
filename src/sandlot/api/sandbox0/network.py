"""Network policy."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator
from pydantic.alias_generators import to_camel

from sandlot.api.sandbox0.errors import left_out
from sandlot.api.sandbox0.wire import Json, Reply, TheSandbox, done, routes
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape
from sandlot.core.lifetimes.sandboxes import Changes
from sandlot.core.records import Ref
from sandlot.core.service import Core
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller
from sandlot.model.network import EVERY_PORT, Policy, PolicyRequest, Rule
from sandlot.model.sandbox import Sandbox

router = routes("/sandboxes/{id}/network")

NOTE = "sandbox0"  # the policy as it was written: the lists that its mode does not apply are shown too
_MOST = 512


def _nothing(rules: list[Any]) -> list[Any]:
    if rules:
        raise ValueError("this server has no such rules. Use the allowed and denied lists")
    return rules


def _no_proxy(proxy: dict[str, Any]) -> dict[str, Any]:
    if proxy:
        raise ValueError("this server has no proxy for one sandbox. Ask the operator to set upstream_proxy")
    return proxy


_Empty = Annotated[list[Any], AfterValidator(_nothing)]  # later releases of the client send these unasked


class Camel(Shape, alias_generator=to_camel):
    """The vendor's guide spells in snake_case what its server takes in camelCase."""

    @model_validator(mode="before")
    @classmethod
    def _either_spelling(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields = cls.model_fields
        spelled = {(name in fields and fields[name].alias) or name: value for name, value in data.items()}
        if len(spelled) < len(data):
            raise ValueError("a field is given in both of its spellings")
        return spelled


class PortRange(Camel):
    port: int = Field(ge=1, le=65535)
    protocol: Literal["tcp", "udp", "TCP", "UDP", ""] | None = None
    end_port: int | None = Field(None, ge=0, le=65535)

    @property
    def is_udp(self) -> bool:
        return self.protocol in ("udp", "UDP")

    def __str__(self) -> str:
        return f"{self.port}-{self.end_port}" if self.end_port else str(self.port)


class Egress(Camel):
    allowed_domains: list[str] = Field([], max_length=_MOST)
    allowed_cidrs: list[str] = Field([], max_length=_MOST)
    allowed_ports: list[PortRange] = Field([], max_length=64)
    denied_domains: list[str] = Field([], max_length=_MOST)
    denied_cidrs: list[str] = Field([], max_length=_MOST)
    denied_ports: list[PortRange] = Field([], max_length=64)
    traffic_rules: _Empty = []
    protocol_rules: _Empty = []
    credential_rules: _Empty = []
    proxy: Annotated[dict[str, Any], AfterValidator(_no_proxy)] = {}


class PolicyBody(Camel):
    mode: Literal["allow-all", "block-all"]
    egress: Egress | None = None
    credential_bindings: _Empty = []

    def request(self) -> PolicyRequest:
        """Allowed ports narrow the allowed hosts. Whatever a denied list names is denied."""
        egress = self.egress or Egress()
        if self.mode == "allow-all":
            ports = [f"*:{port}" for port in egress.denied_ports if not port.is_udp]  # no UDP leaves anyway
            return PolicyRequest(None, "allow", (), (*egress.denied_domains, *egress.denied_cidrs, *ports))
        if any(port.is_udp for port in egress.allowed_ports):
            raise left_out("way out for UDP", "egress.allowedPorts", "Leave it out; DNS needs no rule.")
        allow = [*egress.allowed_domains, *egress.allowed_cidrs]
        if egress.allowed_ports:
            hosts = [f"[{host}]" if ":" in host else host for host in allow] or ["*"]
            allow = [f"{host}:{port}" for host in hosts for port in egress.allowed_ports]
        return PolicyRequest(None, "deny", tuple(allow), ())

    def notes(self) -> dict[str, str]:
        written = self.model_dump_json(by_alias=True, exclude_unset=True)
        if len(written) > 64 << 10:
            raise Invalid("a network policy may be at most 64 KiB. Use wildcards and ranges.", field="egress")
        return {NOTE: written}


def view(policy: Policy, notes: dict[str, str]) -> Json:
    """As it was written, unless another API has changed it since."""
    if NOTE in notes:
        written = PolicyBody.model_validate_json(notes[NOTE])
        meant = written.request()
        if (meant.default, meant.allow, meant.deny) == (policy.default, policy.allow, policy.deny):
            return written.model_dump(by_alias=True, exclude_unset=True)
    egress: dict[str, list[Any]] = {}
    for verdict, texts in ("allowed", policy.allow), ("denied", policy.deny):
        for rule in map(Rule.parse, texts):
            if rule.network:
                egress.setdefault(f"{verdict}Cidrs", []).append(str(rule.network))
            elif rule.name or rule.ports == EVERY_PORT:
                name = rule.name or ""
                egress.setdefault(f"{verdict}Domains", []).append(name if name[:1].strip(".") else f"*{name}")
            if rule.ports != EVERY_PORT:
                port = {"port": rule.ports[0], "endPort": rule.ports[-1], "protocol": "tcp"}
                egress.setdefault(f"{verdict}Ports", []).append(port)
    return {
        "mode": "allow-all" if policy.default == "allow" else "block-all",
        **({"egress": egress} if egress else {}),
    }


async def apply(core: Core, caller: Caller, ref: Ref, body: PolicyBody) -> Sandbox:
    notes = body.notes()
    await core.network.set(caller, ref, body.request())
    return await core.sandboxes.update(caller, ref, Changes(notes=notes))


@router.get("")
async def get_policy(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Reply:
    spec = (await core.sandboxes.get(caller, ref)).spec
    return done(view(spec.network, spec.notes))


@router.put("")
async def set_policy(core: TheCore, caller: TheCaller, ref: TheSandbox, body: PolicyBody) -> Reply:
    spec = (await apply(core, caller, ref, body)).spec
    return done(view(spec.network, spec.notes))

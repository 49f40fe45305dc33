"""Egress policies: per sandbox, and named."""

from typing import Self

from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.core.network.service import DEFAULT_POLICY
from sandlot.model.network import Action, NamedPolicy, Policy, PolicyRequest, Rule

router = make_router("network")


class RulesBody(Schema):
    default: Action | None = Field(None, description="The action when neither list matches.")
    allow: list[str] | None = Field(None, examples=[["example.com", "*.example.org:443", "192.0.2.0/24"]])
    deny: list[str] | None = None
    precedence: Action | None = Field(None, description="Which list wins when both match. Default: deny.")
    dns: list[str] | None = Field(None, description="DNS servers to use instead of the host's.")

    def request(self, name: str | None, headers: dict[str, dict[str, str | None]]) -> PolicyRequest:
        allow, deny, dns = (None if it is None else tuple(it) for it in (self.allow, self.deny, self.dns))
        return PolicyRequest(name, self.default, allow, deny, self.precedence, dns, headers)


class NetworkBody(RulesBody):
    """Egress rules. Omitted fields come from the named policy."""

    headers: dict[str, dict[str, str | None]] = Field(
        {},
        description="Secrets to add to requests, by host. They never enter the sandbox. Null keeps a value.",
        examples=[{"api.example.com": {"Authorization": "Bearer ..."}}],
    )


class ReplaceBody(NetworkBody):
    policy: str = ""


class PolicyBody(RulesBody):
    label: str = ""
    description: str = ""


def policy_request(name: str | None, body: NetworkBody | None) -> PolicyRequest:
    return body.request(name, body.headers) if body else PolicyRequest(name)


class RulesView(BaseModel):
    default: Action
    allow: list[str]
    deny: list[str]
    precedence: Action
    dns: list[str]

    @classmethod
    def from_rules(cls, rules: Policy, **more: object) -> Self:
        return cls(**{name: getattr(rules, name) for name in RulesView.model_fields}, **more)


class NetworkView(RulesView):
    policy: str | None = Field(description="The named policy that this was copied from.")
    headers: dict[str, dict[str, None]] = Field(
        description="Injected headers by host. Values are never shown."
    )

    @classmethod
    def from_record(cls, policy: Policy) -> Self:
        headers = {host: dict.fromkeys(names) for host, names in policy.headers.items()}
        return cls.from_rules(policy, policy=policy.name, headers=headers)


class PolicyView(RulesView):
    name: str
    label: str
    description: str
    is_default: bool
    network_egress_fqdns: list[str] = Field(description="The names in `allow`.")
    # Cella's client expects these.
    capability_profile: str = "default"
    sidecar_required: bool = False
    selectable: bool = True
    assignment_source: str = "platform"

    @classmethod
    def from_record(cls, entry: NamedPolicy) -> Self:
        policy = entry.policy
        return cls.from_rules(
            policy,
            name=policy.name,
            label=entry.label,
            description=entry.description,
            is_default=policy.name == DEFAULT_POLICY,
            network_egress_fqdns=[text.partition(":")[0] for text in policy.allow if Rule.parse(text).name],
        )


@router.get("/sandboxes/{id}/network")
async def get_network(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> NetworkView:
    """Get a sandbox's egress policy."""
    return NetworkView.from_record((await core.sandboxes.get(caller, ref)).spec.network)


@router.put("/sandboxes/{id}/network")
async def set_network(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ReplaceBody) -> NetworkView:
    """Replace a sandbox's egress policy, and close the connections that it now forbids."""
    sandbox = await core.network.set(caller, ref, policy_request(body.policy or None, body))
    return NetworkView.from_record(sandbox.spec.network)


@router.get("/policies")
async def list_policies(core: CoreDep, caller: CallerDep) -> list[PolicyView]:
    """List the named egress policies."""
    return [PolicyView.from_record(entry) for entry in await core.network.policies.all(caller)]


@router.put("/policies/{name}")
async def set_policy(core: CoreDep, caller: CallerDep, name: str, body: PolicyBody) -> PolicyView:
    """Create or replace a named policy. Existing sandboxes keep their copy. Operator only."""
    request = body.request(None, {})
    return PolicyView.from_record(
        await core.network.policies.set(caller, name, request, body.label, body.description)
    )


@router.delete("/policies/{name}", status_code=204)
async def delete_policy(core: CoreDep, caller: CallerDep, name: str) -> None:
    """Delete a named policy. Operator only."""
    await core.network.policies.delete(caller, name)

"""Each sandbox's egress policy."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import asdict, replace

from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.encryption import decrypt, derive_key, encrypt
from sandlot.core.network import policies
from sandlot.core.records import SandboxRecords
from sandlot.model.addresses import is_public
from sandlot.model.errors import Conflict, Forbidden, Invalid
from sandlot.model.identity import OPERATOR, Caller, Owner
from sandlot.model.network import EgressDenial, Headers, Policy, PolicyRequest, Rule
from sandlot.model.sandbox import Sandbox, SandboxRef, State


class EgressPolicies:
    def __init__(self, context: Context, records: SandboxRecords, credentials: Credentials) -> None:
        self._context = context
        self._settings = context.settings
        self._records = records
        self._credentials = credentials
        self.policies = policies.NamedPolicies(context)
        credentials.refresh_gateway_headers = self.apply_policy

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Open the backend's network. Enter this after the backend is open, and before recovery."""
        await self._context.backend.open_network(derive_key(self._settings, "egress-ca"), self._record_denial)
        yield

    async def resolve(self, caller: Caller, request: PolicyRequest) -> Policy:
        """Validate a new sandbox's policy, and return it in the form to store."""
        return await self._resolve(caller.owner, request, {})

    async def apply_policy(self, sandbox: Sandbox) -> None:
        """Apply the policy to a started machine. This must happen before the sandbox counts as running."""
        policy = sandbox.spec.network
        headers = await self._credentials.headers(sandbox)
        for host, encrypted in policy.headers.items():
            policy_headers = {name: decrypt(self._settings, value) for name, value in encrypted.items()}
            taken = {name.lower() for name in policy_headers}
            others = {
                name: value for name, value in headers.get(host, {}).items() if name.lower() not in taken
            }
            headers[host] = others | policy_headers
        await self._context.backend.connect(
            sandbox.machine, replace(policy, headers=headers), privileged=sandbox.owner == OPERATOR
        )

    async def set(self, caller: Caller, ref: SandboxRef, request: PolicyRequest) -> Sandbox:
        """Replace the policy. On return it is enforced, and the connections that it denies are closed."""

        async def work(old: Sandbox) -> Sandbox:
            if old.state is State.DELETING:
                message = "cannot change a sandbox that is deleting."
                raise Conflict(message, code="invalid_state", state=old.state)
            policy = await self._resolve(old.owner, request, old.spec.network.headers)
            new = replace(old, spec=replace(old.spec, network=policy))
            event = self._records.event(new, "network.updated", caller.name, policy=policy.name)
            async with AsyncExitStack() as undo:
                if old.state in (State.RUNNING, State.PAUSED):
                    undo.push_async_callback(self.apply_policy, old)
                    await self.apply_policy(new)
                new = await self._records.save(new, [event])
                undo.pop_all()
            return new

        return await self._records.change_as_caller(caller, ref, work)

    async def _resolve(self, owner: Owner, request: PolicyRequest, existing_headers: Headers) -> Policy:
        policy = policies.apply_overrides(
            await self.policies.find(request.name or policies.DEFAULT_POLICY), request
        )
        # The operator's allowlist is useful with either default, because it opens private addresses.
        if owner != OPERATOR:
            if request.allow and not (request.default or policy.deny) and policy.default == "allow":
                raise policies.default_action_required()
            self._reject_private_addresses("network.allow", request.allow or ())
            self._reject_private_addresses("network.dns", request.dns or ())
        headers: Headers = {}
        for host, values in policies.validate_headers(request).items():
            for name, value in values.items():
                encrypted = (
                    existing_headers.get(host, {}).get(name)
                    if value is None
                    else encrypt(self._settings, value)
                )
                if encrypted is None:
                    message = f"network.headers: {name} for {host} has no value to keep. Give one."
                    raise Invalid(message, field="network.headers")
                headers.setdefault(host, {})[name] = encrypted
        policy = replace(policy, headers=headers)
        self._context.backend.check_policy(policy, privileged=owner == OPERATOR)
        return policy

    def _reject_private_addresses(self, field: str, texts: tuple[str, ...]) -> None:
        """Reject private addresses early. The gateway would block them anyway, but only later."""
        opened = [rule.network for rule in map(Rule.parse, self._settings.egress_open) if rule.network]
        for rule in map(Rule.parse, texts):
            network = rule.network
            if not network or network.prefixlen < 7 or is_public(network[0]) or is_public(network[-1]):
                continue
            if not any(network.overlaps(other) for other in opened):
                raise Forbidden(
                    f"{field}: {rule.text} is private. Ask the operator to add it to egress_open.",
                    code="private_address",
                    field=field,
                )

    async def _record_denial(self, machine: str, denial: EgressDenial) -> None:
        if sandbox := await self._context.store.by_machine(machine):
            event_data = asdict(denial)
            at = event_data.pop("at")
            event = self._records.event(sandbox, "network.refused", **event_data)
            await self._context.store.append([replace(event, at=at)])

"""Each tenant's credentials, and keeping the sandboxes that have them up to date."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from urllib.parse import quote

from sandlot.backends.interface import Capability
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.provision import credential_files, credential_rules
from sandlot.core.provision.vault import Changes, Vault
from sandlot.core.records import Records
from sandlot.model import ids
from sandlot.model.credentials import Credential, Delivery, Secret
from sandlot.model.errors import Conflict, Invalid, NotFound, SandboxFault, SandlotError
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.network import Headers
from sandlot.model.sandbox import Query, Sandbox, State

MAX_CREDENTIALS = 500  # of one tenant

_PATIENCE = 20  # seconds for a sandbox to take its files
_SWEEP = 30  # seconds between looks for what has expired, at the least
_LIVE = frozenset((State.CREATING, State.RUNNING, State.PAUSED))


class Credentials:
    """A `ref` is a credential's id, with or without its prefix, or its name."""

    reconnect: Callable[[Sandbox], Awaitable[None]]  # gives the gateway a sandbox's headers anew

    def __init__(self, context: Context, records: Records) -> None:
        self._context = context
        self._records = records
        self._vault = Vault(context)
        self._locks = context.fleet.locks("credentials")  # by owner
        self._expiring: dict[str, Credential] = {}  # of those that a sandbox was given
        self._sooner: asyncio.Event | None = None
        self._vault.watch(self._changed_elsewhere)

    # What a tenant does with them

    async def create(
        self, caller: Caller, name: str, delivery: Delivery, changes: Changes, kind: str = ""
    ) -> Credential:
        credential_rules.permit(caller)
        credential_rules.check_name(name)
        now, delivery = self._context.now(), credential_rules.checked_delivery(delivery)
        if delivery.header:
            self._context.backend.need(Capability.EGRESS_HEADERS)
        blank = Credential(f"cred-{ids.new_id()}", caller.owner, name, now, now, delivery, kind)
        credential = self._vault.changed(blank, replace(changes, secret=changes.secret or Secret()))

        async def work() -> Credential:
            async with self._locks.hold(caller.owner):
                others = await self._vault.owned(caller.owner, latest=True)
                if any(other.name == name for other in others):
                    message = (
                        f"you already have a credential named {name!r}. Update it, or choose another name."
                    )
                    raise Conflict(message, code="name_taken", field="name")
                if len(others) >= MAX_CREDENTIALS:
                    message = f"you may have {MAX_CREDENTIALS} credentials. Delete one."
                    raise Conflict(message, code="too_many_credentials", limit=MAX_CREDENTIALS)
                await self._vault.save(caller, "credential.created", credential)
            return credential

        return await self._context.tasks.shield(work())

    async def all(self, caller: Caller) -> list[Credential]:
        """Oldest first."""
        rules.permit(caller, Scope.READ)
        return await self._vault.owned(caller.owner)

    async def get(self, caller: Caller, ref: str) -> Credential:
        rules.permit(caller, Scope.READ)
        return await self._vault.find(caller.owner, ref)

    async def update(self, caller: Caller, ref: str, changes: Changes) -> Credential:
        credential_rules.permit(caller)

        async def work() -> Credential:
            async with self._locks.hold(caller.owner):
                old = await self._vault.find(caller.owner, ref, latest=True)
                credential = self._vault.changed(old, changes)
                await self._vault.save(caller, "credential.updated", credential)
            await self._spread(credential)
            return credential

        return await self._context.tasks.shield(work())

    async def delete(self, caller: Caller, ref: str) -> None:
        credential_rules.permit(caller)

        async def work() -> None:
            async with self._locks.hold(caller.owner):
                credential = await self._vault.find(caller.owner, ref, latest=True)
                await self._vault.delete(caller, credential)
            await self._spread(credential, withdrawn="deleted")

        await self._context.tasks.shield(work())

    # What the core does with them, for a caller whom `credential_rules.permit` has let through

    async def usable(self, owner: Owner, ref: str, field: str) -> Credential:
        """The credential that a request's `field` names."""
        try:
            credential = await self._vault.find(owner, ref)
        except NotFound as error:
            raise Invalid(f"{field}: {error.message}", code="unknown_credential", field=field) from None
        if credential.expired(self._context.now()):
            message = f"{field}: {credential.name!r} has expired. Give it a new value and expires_at."
            raise Invalid(message, code="credential_expired", field=field)
        return credential

    async def choose(self, owner: Owner, refs: Sequence[str]) -> list[Credential]:
        """Those to give to one sandbox, or to one command."""
        field = "credential_catalog"
        if len(refs) > credential_rules.MAX_TOGETHER:
            raise Invalid(f"{field} takes at most {credential_rules.MAX_TOGETHER} entries.", field=field)
        found = [await self.usable(owner, ref, field) for ref in refs]
        chosen = list({credential.id: credential for credential in found}.values())
        credential_rules.check_together(chosen, field)
        variables = [each.environment(self._vault.open(each)) for each in chosen if each.variables]
        if (
            sum(len(text.encode()) for each in variables for text in (*each, *each.values()))
            > rules.MAX_ENVIRONMENT
        ):
            raise Invalid(f"{field}: their variables must be under 128 KiB in all. Use files.", field=field)
        return chosen

    async def login(self, owner: Owner, ref: str, field: str = "credential") -> tuple[str, str]:
        """The user name and password, for a registry or a git host."""
        credential = await self.usable(owner, ref, field)
        secret = self._vault.open(credential)
        if credential.delivery.header:
            message = f"{credential.name!r} is a header, which only the gateway sends."
            raise Invalid(f"{field}: {message} Put it in credential_catalog, or name another.", field=field)
        if not secret.value:
            raise Invalid(f"{field}: {credential.name!r} has no value to log in with.", field=field)
        return credential.login(secret)

    async def variables(self, sandbox: Sandbox, more: Sequence[str] = ()) -> dict[str, str]:
        """Those of its credentials, and of `more`, which one command is to have."""
        chosen = await self.choose(sandbox.owner, more)
        for credential in chosen:
            if credential.delivery.file or credential.delivery.header:
                message = f"{credential.name!r} is a file or a header. Give it to the sandbox, at its create."
                raise Invalid(f"credential_catalog: {message}", field="credential_catalog")
        found: dict[str, str] = {}
        for credential in [*await self.given(sandbox), *chosen]:
            if credential.variables:
                found |= credential.environment(self._vault.open(credential))
        return found

    async def headers(self, sandbox: Sandbox) -> Headers:
        found: Headers = {}
        for credential in await self.given(sandbox):
            if header := credential.delivery.header:
                found.setdefault(header.host, {})[header.name] = credential.header_value(
                    self._vault.open(credential)
                )
        return found

    async def is_intercepted(self, sandbox: Sandbox) -> bool:
        """Whether the gateway, to add a header, or the upstream proxy ends some of its TLS connections."""
        if sandbox.spec.network.headers or self._context.settings.upstream_proxy_ca:
            return True
        return any(credential.delivery.header for credential in await self.given(sandbox))

    async def secrets(self, sandbox: Sandbox, more: Sequence[str] = ()) -> set[str]:
        """What to mask in its output: its credentials and `more`, in their usual spellings."""
        found: set[str] = set()
        others = [await self.usable(sandbox.owner, ref, "credential") for ref in more]
        for credential in [*await self.given(sandbox), *others]:
            secret = self._vault.open(credential)
            found |= {credential.basic(secret)} if secret.value else set()
            for value in secret.value, *secret.variables.values():
                found |= {value, value.strip(), quote(value, safe=""), json.dumps(value)[1:-1]}
                found |= {line.strip() for line in value.splitlines() if len(line.strip()) >= 8}
        return found - {""}

    async def deliver(self, sandbox: Sandbox) -> None:
        """Make a started sandbox's files agree with its credentials. It may be cancelled."""
        guest = self._context.backend.guest(sandbox.machine)
        given = {credential.id: credential for credential in await self.given(sandbox)}
        failure = None
        try:
            async with asyncio.timeout(_PATIENCE):
                for id in sandbox.spec.provisioning.credentials:
                    try:
                        if id not in given:
                            await credential_files.remove(guest, id)
                        elif file := given[id].delivery.file:
                            await credential_files.put(
                                guest, sandbox.spec, id, file, self._vault.open(given[id]).value
                            )
                    except SandlotError as error:  # one that fails must not keep the others stale
                        name = given[id].name if id in given else id
                        failure = failure or f"the file of {name!r} could not be set: {error.message}"
        except TimeoutError:
            failure = f"the sandbox did not take its credentials in {_PATIENCE} s."
        if failure:
            raise SandboxFault(failure, code="credential_not_delivered")

    async def install(self, sandbox: Sandbox) -> None:
        """As `deliver`, with an event for a failure: what a workload did to a path must not lock it out."""
        if sandbox.spec.provisioning.credentials:
            await self._attempt(self.deliver, sandbox)

    async def disinherit(self, sandbox: Sandbox) -> None:
        """A copied memory has its source's files. Remove those that are not this sandbox's credentials."""
        guest = self._context.backend.guest(sandbox.machine)
        try:
            async with asyncio.timeout(_PATIENCE):
                await credential_files.remove_all_but(guest, sandbox.spec.provisioning.credentials)
        except TimeoutError:
            message = f"the sandbox did not give up its source's credentials in {_PATIENCE} s."
            raise SandboxFault(message, code="credential_not_delivered") from None

    async def _attempt(self, step: Callable[[Sandbox], Awaitable[None]], sandbox: Sandbox) -> None:
        try:
            await step(sandbox)
        except SandlotError as error:
            event = self._records.event(sandbox, "credential.not-delivered", message=error.message)
            await self._context.store.append([event])

    async def _spread(self, credential: Credential, withdrawn: str = "") -> None:
        """Tell the sandboxes that have it. One that is starting is told afterwards, and not waited for."""

        async def renew(sandbox: Sandbox) -> None:
            if credential.delivery.header and sandbox.state in _LIVE:
                await self._attempt(self.reconnect, sandbox)
            if credential.delivery.file and sandbox.state is State.RUNNING:
                await self.install(sandbox)
            if withdrawn:
                facts = {"credential_id": credential.id, "name": credential.name, "reason": withdrawn}
                await self._context.store.append(
                    [self._records.event(sandbox, "credential.withdrawn", **facts)]
                )

        async def tell(sandbox: Sandbox) -> None:
            with suppress(NotFound):
                await self._records.change_for(Caller(credential.owner), sandbox.id, renew)

        self._expiring.pop(credential.id, None)
        live = await self._context.store.find(Query(credential.owner, _LIVE))
        users = [sandbox for sandbox in live if credential.id in sandbox.spec.provisioning.credentials]
        for sandbox in users:
            await self.given(sandbox)  # to watch the new expiry
            if sandbox.state is State.CREATING:
                self._context.tasks.spawn(tell(sandbox))
        await asyncio.gather(*(tell(sandbox) for sandbox in users if sandbox.state is not State.CREATING))

    async def given(self, sandbox: Sandbox) -> list[Credential]:
        """Those of its credentials that are neither deleted nor expired. Their expiry is then watched."""
        found = []
        for id in sandbox.spec.provisioning.credentials:
            credential = await self._vault.get(sandbox.owner, id)
            if credential and not credential.expired(self._context.now()):
                found.append(credential)
                self._watch(credential)
        return found

    def _watch(self, credential: Credential) -> None:
        if not self._context.fleet.leading:
            return
        if credential.expires_at is not None and self._expiring.get(credential.id) != credential:
            self._expiring[credential.id] = credential
            if self._sooner is None:
                self._sooner = asyncio.Event()
                self._context.tasks.repeat(self._expire, self._sooner)
            self._sooner.set()

    def _changed_elsewhere(self, id: str, credential: Credential | None) -> None:
        self._expiring.pop(id, None)
        if credential:
            self._watch(credential)

    async def _expire(self) -> float:
        now = self._context.now()
        for credential in [each for each in self._expiring.values() if each.expired(now)]:
            del self._expiring[credential.id]
            self._context.tasks.spawn(self._spread(credential, withdrawn="expired"))
        return min([_SWEEP, *((each.expires_at or now) - now + 0.001 for each in self._expiring.values())])

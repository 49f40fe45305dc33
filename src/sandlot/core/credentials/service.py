"""Each tenant's credentials, and their delivery to the sandboxes that use them."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from urllib.parse import quote

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.credentials import credential_files, credential_rules
from sandlot.core.credentials.credential_store import CredentialStore
from sandlot.core.records import SandboxRecords
from sandlot.model import ids, validation
from sandlot.model.credentials import (
    MAX_PER_REQUEST,
    Credential,
    CredentialUpdate,
    Delivery,
    Secret,
    require_scopes,
)
from sandlot.model.errors import Conflict, Invalid, NotFound, SandboxFault, SandlotError
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.network import Headers
from sandlot.model.sandbox import Sandbox, SandboxQuery, State

MAX_CREDENTIALS = 500  # of one tenant

_TIMEOUT = 20  # seconds allowed for writing a sandbox's credential files
_EXPIRY_CHECK_INTERVAL = 30  # maximum seconds between expiry checks
_LIVE_STATES = frozenset((State.CREATING, State.RUNNING, State.PAUSED))


class Credentials:
    """A `ref` is a credential's id, with or without its prefix, or its name."""

    # Sends a sandbox's current headers to the gateway.
    refresh_gateway_headers: Callable[[Sandbox], Awaitable[None]]

    def __init__(self, context: Context, records: SandboxRecords) -> None:
        self._context = context
        self._records = records
        self._credential_store = CredentialStore(context)
        self._locks = context.coordinator.locks("credentials")  # by owner
        self._expiring: dict[str, Credential] = {}  # delivered credentials that have an expiry time
        self._wake_expiry: asyncio.Event | None = None
        self._credential_store.watch(self._on_remote_change)

    # Operations for tenants

    async def create(
        self, caller: Caller, name: str, delivery: Delivery, changes: CredentialUpdate, kind: str = ""
    ) -> Credential:
        require_scopes(caller)
        credential_rules.check_name(name)
        now, delivery = self._context.now(), credential_rules.validate_delivery(delivery)
        if delivery.header:
            self._context.backend.require_capability(Capability.EGRESS_HEADERS)
        blank = Credential(f"cred-{ids.new_id()}", caller.owner, name, now, now, delivery, kind)
        credential = self._credential_store.apply_update(
            blank, replace(changes, secret=changes.secret or Secret())
        )

        async def work() -> Credential:
            async with self._locks.hold(caller.owner):
                others = await self._credential_store.list_for_owner(caller.owner, latest=True)
                if any(other.name == name for other in others):
                    message = (
                        f"you already have a credential named {name!r}. Update it, or choose another name."
                    )
                    raise Conflict(message, code="name_taken", field="name")
                if len(others) >= MAX_CREDENTIALS:
                    message = f"you may have {MAX_CREDENTIALS} credentials. Delete one."
                    raise Conflict(message, code="too_many_credentials", limit=MAX_CREDENTIALS)
                await self._credential_store.save(caller, "credential.created", credential)
            return credential

        return await self._context.tasks.shield(work())

    async def all(self, caller: Caller) -> list[Credential]:
        """Oldest first."""
        validation.require_scope(caller, Scope.READ)
        return await self._credential_store.list_for_owner(caller.owner)

    async def get(self, caller: Caller, ref: str) -> Credential:
        validation.require_scope(caller, Scope.READ)
        return await self._credential_store.find(caller.owner, ref)

    async def update(self, caller: Caller, ref: str, changes: CredentialUpdate) -> Credential:
        require_scopes(caller)

        async def work() -> Credential:
            async with self._locks.hold(caller.owner):
                old = await self._credential_store.find(caller.owner, ref, latest=True)
                credential = self._credential_store.apply_update(old, changes)
                await self._credential_store.save(caller, "credential.updated", credential)
            await self._propagate(credential)
            return credential

        return await self._context.tasks.shield(work())

    async def delete(self, caller: Caller, ref: str) -> None:
        require_scopes(caller)

        async def work() -> None:
            async with self._locks.hold(caller.owner):
                credential = await self._credential_store.find(caller.owner, ref, latest=True)
                await self._credential_store.delete(caller, credential)
            await self._propagate(credential, withdrawn="deleted")

        await self._context.tasks.shield(work())

    # Operations for other core services, which must first call `require_scopes`.

    async def resolve(self, owner: Owner, ref: str, field: str) -> Credential:
        """The credential that a request's `field` names."""
        try:
            credential = await self._credential_store.find(owner, ref)
        except NotFound as error:
            raise Invalid(f"{field}: {error.message}", code="unknown_credential", field=field) from None
        if credential.expired(self._context.now()):
            message = f"{field}: {credential.name!r} has expired. Give it a new value and expires_at."
            raise Invalid(message, code="credential_expired", field=field)
        return credential

    async def resolve_all(self, owner: Owner, refs: Sequence[str]) -> list[Credential]:
        """Resolve the credentials for one sandbox or one command."""
        field = "credential_catalog"
        if len(refs) > MAX_PER_REQUEST:
            raise Invalid(f"{field} takes at most {MAX_PER_REQUEST} entries.", field=field)
        found = [await self.resolve(owner, ref, field) for ref in refs]
        chosen = list({credential.id: credential for credential in found}.values())
        credential_rules.check_no_conflicts(chosen, field)
        variables = [
            each.environment(self._credential_store.decrypt_secret(each)) for each in chosen if each.variables
        ]
        if (
            sum(len(text.encode()) for each in variables for text in (*each, *each.values()))
            > validation.MAX_ENVIRONMENT
        ):
            raise Invalid(f"{field}: their variables must be under 128 KiB in all. Use files.", field=field)
        return chosen

    async def get_login(self, owner: Owner, ref: str, field: str = "credential") -> tuple[str, str]:
        """The user name and password, for a registry or a git host."""
        credential = await self.resolve(owner, ref, field)
        secret = self._credential_store.decrypt_secret(credential)
        if credential.delivery.header:
            message = f"{credential.name!r} is a header, which only the gateway sends."
            raise Invalid(f"{field}: {message} Put it in credential_catalog, or name another.", field=field)
        if not secret.value:
            raise Invalid(f"{field}: {credential.name!r} has no value to log in with.", field=field)
        return credential.login(secret)

    async def variables(self, sandbox: Sandbox, more: Sequence[str] = ()) -> dict[str, str]:
        """Return the environment of the sandbox's credentials, plus that of `more` for one
        command.
        """
        chosen = await self.resolve_all(sandbox.owner, more)
        for credential in chosen:
            if credential.delivery.file or credential.delivery.header:
                message = f"{credential.name!r} is a file or a header. Give it to the sandbox, at its create."
                raise Invalid(f"credential_catalog: {message}", field="credential_catalog")
        found: dict[str, str] = {}
        for credential in [*await self.active_for(sandbox), *chosen]:
            if credential.variables:
                found |= credential.environment(self._credential_store.decrypt_secret(credential))
        return found

    async def headers(self, sandbox: Sandbox) -> Headers:
        found: Headers = {}
        for credential in await self.active_for(sandbox):
            if header := credential.delivery.header:
                found.setdefault(header.host, {})[header.name] = credential.header_value(
                    self._credential_store.decrypt_secret(credential)
                )
        return found

    async def is_tls_intercepted(self, sandbox: Sandbox) -> bool:
        """Whether the gateway (to add a header) or the upstream proxy terminates any of its TLS traffic."""
        if sandbox.spec.network.headers or self._context.settings.upstream_proxy_ca:
            return True
        return any(credential.delivery.header for credential in await self.active_for(sandbox))

    async def secrets_to_mask(self, sandbox: Sandbox, more: Sequence[str] = ()) -> set[str]:
        """Return the strings to mask in output: the secrets of the sandbox and of `more`, in common
        encodings.
        """
        found: set[str] = set()
        others = [await self.resolve(sandbox.owner, ref, "credential") for ref in more]
        for credential in [*await self.active_for(sandbox), *others]:
            secret = self._credential_store.decrypt_secret(credential)
            found |= {credential.basic_auth(secret)} if secret.value else set()
            for value in secret.value, *secret.variables.values():
                found |= {value, value.strip(), quote(value, safe=""), json.dumps(value)[1:-1]}
                found |= {line.strip() for line in value.splitlines() if len(line.strip()) >= 8}
        return found - {""}

    async def sync_files(self, sandbox: Sandbox) -> None:
        """Update a started sandbox's credential files. This may be cancelled."""
        guest = self._context.backend.guest(sandbox.machine)
        given = {credential.id: credential for credential in await self.active_for(sandbox)}
        failure = None
        try:
            async with asyncio.timeout(_TIMEOUT):
                for id in sandbox.spec.provisioning.credentials:
                    try:
                        if id not in given:
                            await credential_files.remove(guest, id)
                        elif file := given[id].delivery.file:
                            await credential_files.put(
                                guest,
                                sandbox.spec,
                                id,
                                file,
                                self._credential_store.decrypt_secret(given[id]).value,
                            )
                    except SandlotError as error:  # one failure must not leave the other files stale
                        name = given[id].name if id in given else id
                        failure = failure or f"the file of {name!r} could not be set: {error.message}"
        except TimeoutError:
            failure = f"the credential files could not be written in {_TIMEOUT} s."
        if failure:
            raise SandboxFault(failure, code="credential_not_delivered")

    async def try_sync_files(self, sandbox: Sandbox) -> None:
        """Like `sync_files`, but a failure is only recorded as an event.

        A workload that damages a credential's path must not make its sandbox unusable.
        """
        if sandbox.spec.provisioning.credentials:
            await self._try_delivery(self.sync_files, sandbox)

    async def remove_inherited_files(self, sandbox: Sandbox) -> None:
        """Remove credential files that came with copied memory and do not belong to this sandbox."""
        guest = self._context.backend.guest(sandbox.machine)
        try:
            async with asyncio.timeout(_TIMEOUT):
                await credential_files.remove_all_except(guest, sandbox.spec.provisioning.credentials)
        except TimeoutError:
            message = f"the inherited credential files could not be removed in {_TIMEOUT} s."
            raise SandboxFault(message, code="credential_not_delivered") from None

    async def _try_delivery(self, step: Callable[[Sandbox], Awaitable[None]], sandbox: Sandbox) -> None:
        try:
            await step(sandbox)
        except SandlotError as error:
            event = self._records.event(sandbox, "credential.not-delivered", message=error.message)
            await self._context.store.append([event])

    async def _propagate(self, credential: Credential, withdrawn: str = "") -> None:
        """Update the sandboxes that use the credential.

        A sandbox that is still starting is updated later, in the background.
        """

        async def renew(sandbox: Sandbox) -> None:
            if credential.delivery.header and sandbox.state in _LIVE_STATES:
                await self._try_delivery(self.refresh_gateway_headers, sandbox)
            if credential.delivery.file and sandbox.state is State.RUNNING:
                await self.try_sync_files(sandbox)
            if withdrawn:
                event_data = {"credential_id": credential.id, "name": credential.name, "reason": withdrawn}
                await self._context.store.append(
                    [self._records.event(sandbox, "credential.withdrawn", **event_data)]
                )

        async def notify(sandbox: Sandbox) -> None:
            with suppress(NotFound):
                await self._records.change_as_caller(Caller(credential.owner), sandbox.id, renew)

        self._expiring.pop(credential.id, None)
        live = await self._context.store.find(SandboxQuery(credential.owner, _LIVE_STATES))
        users = [sandbox for sandbox in live if credential.id in sandbox.spec.provisioning.credentials]
        for sandbox in users:
            await self.active_for(sandbox)  # to watch the new expiry
            if sandbox.state is State.CREATING:
                self._context.tasks.spawn(notify(sandbox))
        await asyncio.gather(*(notify(sandbox) for sandbox in users if sandbox.state is not State.CREATING))

    async def active_for(self, sandbox: Sandbox) -> list[Credential]:
        """Return the sandbox's credentials that are not deleted or expired, and watch their expiry."""
        found = []
        for id in sandbox.spec.provisioning.credentials:
            credential = await self._credential_store.get(sandbox.owner, id)
            if credential and not credential.expired(self._context.now()):
                found.append(credential)
                self._watch_expiry(credential)
        return found

    def _watch_expiry(self, credential: Credential) -> None:
        if not self._context.coordinator.is_leader:
            return
        if credential.expires_at is not None and self._expiring.get(credential.id) != credential:
            self._expiring[credential.id] = credential
            if self._wake_expiry is None:
                self._wake_expiry = asyncio.Event()
                self._context.tasks.run_periodically(self._expire, self._wake_expiry)
            self._wake_expiry.set()

    def _on_remote_change(self, id: str, credential: Credential | None) -> None:
        self._expiring.pop(id, None)
        if credential:
            self._watch_expiry(credential)

    async def _expire(self) -> float:
        now = self._context.now()
        for credential in [each for each in self._expiring.values() if each.expired(now)]:
            del self._expiring[credential.id]
            self._context.tasks.spawn(self._propagate(credential, withdrawn="expired"))
        return min(
            [
                _EXPIRY_CHECK_INTERVAL,
                *((each.expires_at or now) - now + 0.001 for each in self._expiring.values()),
            ]
        )

"""Credential records.

Secrets are encrypted, and keys start with the tenant, so a lookup cannot find another tenant's credential.
"""

import json
import re
from collections.abc import Callable
from dataclasses import asdict, replace

from sandlot.core.context import Context
from sandlot.core.credentials import credential_rules
from sandlot.core.encryption import decrypt, encrypt
from sandlot.model import validation
from sandlot.model.credentials import Credential, CredentialUpdate, Secret, parse_id
from sandlot.model.errors import Invalid, NotFound, suggest
from sandlot.model.events import Event
from sandlot.model.identity import Caller, Owner

# Short words, or an id. Anything else may be a secret that was put in the wrong field.
_SAFE_TO_ECHO = re.compile(r"(?:[a-z]{1,14}[0-9]{0,3}(?:[-_.]|$)){1,5}[0-9]{0,4}|cred-[0-9a-f-]{36}")


class CredentialStore:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._entries = context.store.collection("credentials", Credential)

    def apply_update(self, old: Credential, changes: CredentialUpdate) -> Credential:
        now = self._context.now()
        new = replace(old, updated_at=now)
        if changes.username is not None:
            validation.check_text("username", changes.username, 256)
            new = replace(new, username=changes.username)
        if changes.labels is not None:
            validation.check_labels(changes.labels)
            new = replace(new, labels=changes.labels)
        if changes.expires_at is not None:
            new = replace(new, expires_at=changes.expires_at or None)
            if new.expired(now):
                raise Invalid("expires_at must be in the future.", field="expires_at")
        if secret := changes.secret:
            sealed = encrypt(self._context.settings, json.dumps(asdict(secret)))
            new = replace(
                new, sealed=sealed, version=old.version + 1, variables=tuple(new.environment(secret))
            )
        credential_rules.check_secret(new, secret or self.decrypt_secret(new))
        return new

    def decrypt_secret(self, credential: Credential) -> Secret:
        return Secret(**json.loads(decrypt(self._context.settings, credential.sealed)))

    async def get(self, owner: Owner, id: str) -> Credential | None:
        return await self._entries.get(_key(owner, id))

    async def list_for_owner(self, owner: Owner, *, latest: bool = False) -> list[Credential]:
        return list(
            (await (self._entries.read_consistent if latest else self._entries.all)(_key(owner, ""))).values()
        )

    def watch(self, changed: Callable[[str, Credential | None], None]) -> None:
        """Call `changed` with the id of each credential that another server changes or deletes."""
        self._entries.watch(lambda key, credential: changed(key.rpartition("]")[2], credential))

    async def find(self, owner: Owner, ref: str, *, latest: bool = False) -> Credential:
        if id := parse_id(ref):
            key = _key(owner, id)
            found = (
                (await self._entries.read_consistent(key)).get(key)
                if latest
                else await self._entries.get(key)
            )
            if found:
                return found
        known = {
            credential.name: credential for credential in await self.list_for_owner(owner, latest=latest)
        }
        if ref not in known and not latest:  # another server may have just created it
            return await self.find(owner, ref, latest=True)
        if ref not in known:
            name = f": {ref!r}" if _SAFE_TO_ECHO.fullmatch(ref) else ""
            advice = suggest(ref[:128], known) if known else "Create it first."
            raise NotFound(f"there is no such credential{name}. {advice}", code="credential_not_found")
        return known[ref]

    async def save(self, caller: Caller, type: str, credential: Credential) -> None:
        event = self._event(caller, type, credential)
        await self._entries.put(_key(credential.owner, credential.id), credential, [event])

    async def delete(self, caller: Caller, credential: Credential) -> None:
        event = self._event(caller, "credential.deleted", credential)
        await self._entries.delete(_key(credential.owner, credential.id), [event])

    def _event(self, caller: Caller, type: str, credential: Credential) -> Event:
        event_data = {"credential_id": credential.id, "name": credential.name, "version": credential.version}
        return Event(type, self._context.now(), credential.owner, caller.name, data=event_data)


def _key(owner: Owner, id: str) -> str:
    return json.dumps([owner.principal, owner.org]) + id

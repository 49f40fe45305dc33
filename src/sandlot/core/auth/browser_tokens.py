"""Browser tokens, which replace an API key: a ticket for one request, or a sign-in for some hours.

Each token resolves to the credential that requested it, so it ends when that credential does. The store holds
the credential encrypted with the token, and never the token itself.
"""

import base64
import hmac
import secrets
from dataclasses import dataclass

from cryptography.fernet import Fernet

from sandlot.core.context import Context
from sandlot.core.encryption import derive_key
from sandlot.model.errors import Invalid, Unauthorized
from sandlot.model.identity import Caller, Owner

TICKET_PREFIX, SIGN_IN_PREFIX = "slt_", "sls_"

_TTLS = {TICKET_PREFIX: 60, SIGN_IN_PREFIX: 12 * 3600}  # seconds
_MAX_PER_TENANT = 64  # of each kind; beyond that the oldest is evicted
_VERSION = 1


@dataclass(frozen=True, slots=True)
class BrowserToken:
    version: int
    kind: str
    owner: Owner
    sealed: str
    expires_at: float


class BrowserTokens:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._tokens = context.store.collection("passes", BrowserToken)
        self._redeem_locks = context.coordinator.locks("passes")

    async def issue_ticket(self, caller: Caller, credential: str, request: str) -> tuple[str, float]:
        """Return a ticket that is valid only for `request`, and its expiry time."""
        return await self._issue(TICKET_PREFIX, caller, credential, request)

    async def redeem_ticket(self, ticket: str, request: str) -> str:
        """Consume a ticket, and return its credential."""
        name = self._storage_key(ticket, request)
        if ticket.startswith(TICKET_PREFIX) and (
            credential := await self._decrypt_credential(ticket, request)
        ):
            async with self._redeem_locks.hold(name):
                if await self._tokens.read_consistent(name):
                    await self._tokens.delete(name)
                    return credential
        raise Unauthorized("this ticket was used, has expired, or is for another request.")

    async def sign_in(self, caller: Caller, credential: str) -> tuple[str, float]:
        """Return a sign-in token and its expiry time."""
        if credential.startswith(SIGN_IN_PREFIX):
            raise Invalid("a sign-in cannot be renewed. Sign in again with a key.")
        return await self._issue(SIGN_IN_PREFIX, caller, credential, "")

    async def resolve_sign_in(self, token: str) -> str:
        """The credential that a sign-in stands for."""
        if not (credential := await self._decrypt_credential(token, "")):
            raise Unauthorized("this sign-in has ended. Sign in again.")
        return credential

    async def sign_out(self, token: str) -> None:
        if not token.startswith(SIGN_IN_PREFIX):
            raise Invalid("this request came with a key, not a sign-in's token. A key is revoked instead.")
        await self._tokens.delete(self._storage_key(token, ""))

    async def _issue(self, kind: str, caller: Caller, credential: str, request: str) -> tuple[str, float]:
        if not credential:
            raise Invalid("an API key is required. Send one with this request.")
        await self._evict(kind, caller.owner)
        token, expires_at = kind + secrets.token_urlsafe(32), self._context.now() + _TTLS[kind]
        sealed = self._cipher(token).encrypt(credential.encode()).decode()
        await self._tokens.put(
            self._storage_key(token, request), BrowserToken(_VERSION, kind, caller.owner, sealed, expires_at)
        )
        return token, expires_at

    async def _evict(self, kind: str, owner: Owner) -> None:
        tokens, now = await self._tokens.all(), self._context.now()
        own = [name for name, it in tokens.items() if (it.kind, it.owner) == (kind, owner)]
        own.sort(key=lambda name: -tokens[name].expires_at)
        for name in {
            *own[_MAX_PER_TENANT - 1 :],
            *(name for name, it in tokens.items() if it.expires_at <= now),
        }:
            await self._tokens.delete(name)

    async def _decrypt_credential(self, token: str, request: str) -> str | None:
        found = await self._tokens.get(self._storage_key(token, request))
        if not found or found.expires_at <= self._context.now():
            return None
        if found.version > _VERSION:
            raise Unauthorized("a newer release of Sandlot issued this token. Sign in again.")
        return self._cipher(token).decrypt(found.sealed).decode()

    def _storage_key(self, token: str, request: str) -> str:
        return self._digest("pass-names", f"{request}\n{token}").hex()

    def _cipher(self, token: str) -> Fernet:
        return Fernet(base64.urlsafe_b64encode(self._digest("pass-seals", token)))

    def _digest(self, purpose: str, text: str) -> bytes:
        key = derive_key(self._context.settings, purpose)
        return hmac.digest(key, text.encode(errors="replace"), "sha256")

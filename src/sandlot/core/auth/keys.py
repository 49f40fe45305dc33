"""API keys, and authentication of a caller's credential."""

import hashlib
import hmac
import secrets

from sandlot.core.auth.browser_tokens import SIGN_IN_PREFIX, BrowserTokens
from sandlot.core.auth.jwts import JwtVerifier
from sandlot.core.auth.resource_tokens import ResourceTokens
from sandlot.core.context import Context
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound, Unauthorized
from sandlot.model.events import Event
from sandlot.model.identity import OPERATOR, ApiKey, Caller, Owner, Scope


def new_key() -> str:
    """Generate an API key. E2B's clients require this format; other clients accept any."""
    return f"e2b_{secrets.token_hex(20)}"


def _digest(key: str) -> str:
    """Hash a key. It has 160 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


class ApiKeys:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._keys = context.store.collection("keys", ApiKey)
        admin_key = context.settings.admin_key
        self._operator_digest = _digest(admin_key.get_secret_value() if admin_key else new_key())
        self._jwt_verifier = (
            JwtVerifier(context.settings, context.now) if context.settings.jwt_issuer else None
        )
        self.browser_tokens = BrowserTokens(context)
        self.resource_tokens = ResourceTokens(context)

    async def authenticate(self, credential: str) -> Caller:
        if credential.startswith(SIGN_IN_PREFIX) and not hmac.compare_digest(
            _digest(credential), self._operator_digest
        ):
            credential = await self.browser_tokens.resolve_sign_in(credential)
        digest = _digest(credential)
        if hmac.compare_digest(digest, self._operator_digest):
            return Caller(OPERATOR)
        if credential.count(".") == 2:
            if not self._jwt_verifier:
                raise Unauthorized("this looks like a JWT, and this server does not accept JWTs. Use a key.")
            return await self._jwt_verifier.verify(credential)
        if key := await self._keys.get(digest):
            return Caller(key.owner, key.scopes)
        raise Unauthorized("this key is unknown or was revoked. Ask the operator for another.")

    async def create(
        self, caller: Caller, owner: Owner, scopes: frozenset[Scope] | None = None, name: str = ""
    ) -> tuple[ApiKey, str]:
        """Create a key. Returns its record and the secret, which cannot be retrieved later."""
        validation.require_operator(caller)
        validation.check_tenant_name("principal", owner.principal)
        if owner.org:
            validation.check_tenant_name("org", owner.org)
        validation.check_text("name", name, 256)
        if scopes is not None and not scopes:
            raise Invalid(
                "scopes is empty, so the key could do nothing. Leave it out for all.", field="scopes"
            )
        secret, now = new_key(), self._context.now()
        key = ApiKey(
            f"key-{secrets.token_hex(8)}", _digest(secret), owner, scopes or frozenset(Scope), now, name
        )
        await self._keys.put(key.digest, key, [self._event("key.created", key)])
        return key, secret

    async def all(self, caller: Caller) -> list[ApiKey]:
        validation.require_operator(caller)
        return sorted((await self._keys.all()).values(), key=lambda key: key.created_at)

    async def revoke(self, caller: Caller, id: str) -> None:
        validation.require_operator(caller)
        key = next((key for key in (await self._keys.read_consistent()).values() if key.id == id), None)
        if not key:
            # Echo only an id: any other value might be the secret.
            rest = f": {id[:64]!r}." if id.startswith("key-") else ". Give its id, not the key itself."
            raise NotFound(f"there is no such key{rest}", code="key_not_found")
        await self._keys.delete(key.digest, [self._event("key.revoked", key)])

    def _event(self, type: str, key: ApiKey) -> Event:
        data = {"key_id": key.id, "scopes": sorted(key.scopes)}
        return Event(type, self._context.now(), key.owner, OPERATOR.principal, data=data)

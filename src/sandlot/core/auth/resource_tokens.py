"""Tokens that replace an API key for one resource, such as a volume. They are signed, and never stored."""

import hmac
import json

from sandlot.core.auth.signer import TokenSigner, decode, encode
from sandlot.core.context import Context
from sandlot.model.errors import Unauthorized
from sandlot.model.identity import Caller, Owner, Scope


def _verify_dotted(signer: TokenSigner, token: str, subject: str) -> bytes | None:
    """Verify the format `slg_CLAIMS.SIGNATURE`, which earlier releases issued."""
    claims = token.removeprefix("slg_").partition(".")[0]
    expected = f"slg_{claims}.{encode(signer.signature(b'', [claims, subject]))}"
    return decode(claims) if token.isascii() and hmac.compare_digest(token, expected) else None


class ResourceTokens:
    def __init__(self, context: Context) -> None:
        self._context = context

    def issue(self, caller: Caller, subject: str, lifetime: float | None = None) -> str:
        """Issue a token for `subject` with the caller's scopes."""
        expiry = None if lifetime is None else round(self._context.now() + lifetime)
        claims = json.dumps([caller.owner.principal, caller.owner.org, sorted(caller.scopes), expiry])
        return self._signer().sign(claims.encode(), [subject])

    def verify(self, token: str, subject: str) -> Caller:
        """Return the caller that the token acts as, for this subject only."""
        signer = self._signer()
        claims = _verify_dotted(signer, token, subject) if "." in token else signer.verify(token, [subject])
        if not claims:
            raise Unauthorized("this resource needs the token that the server issued for it.")
        principal, org, scopes, expiry = json.loads(claims)
        if expiry is not None and expiry < self._context.now():
            raise Unauthorized("the token has expired. Ask for another.")
        return Caller(Owner(principal, org), frozenset(map(Scope, scopes)))

    def _signer(self) -> TokenSigner:
        return TokenSigner(self._context.settings, "grants", "slg_", signature_bytes=32)

"""Tokens that stand in for a key at one thing, such as a volume. None is stored: each is signed claims."""

import base64
import hmac
import json

from sandlot.core.context import Context
from sandlot.core.encryption import derive_key
from sandlot.model.errors import Unauthorized
from sandlot.model.identity import Caller, Owner, Scope


def issue(context: Context, caller: Caller, subject: str, lifetime: float | None = None) -> str:
    """With the caller's scopes."""
    expiry = None if lifetime is None else round(context.now() + lifetime)
    claims = json.dumps([caller.owner.principal, caller.owner.org, sorted(caller.scopes), expiry])
    return _sign(context, _base64url(claims.encode()), subject)


def verify(context: Context, token: str, subject: str) -> Caller:
    """Who its holder acts as, on this subject and no other."""
    claims = token.removeprefix("slg_").partition(".")[0]
    if not token.isascii() or not hmac.compare_digest(token, _sign(context, claims, subject)):
        raise Unauthorized("this needs the token that the server gave for it.")
    principal, org, scopes, expiry = json.loads(base64.urlsafe_b64decode(f"{claims}=="))
    if expiry is not None and expiry < context.now():
        raise Unauthorized("the token has expired. Ask for another.")
    return Caller(Owner(principal, org), frozenset(map(Scope, scopes)))


def _sign(context: Context, claims: str, subject: str) -> str:
    key = derive_key(context.settings, "grants")
    return f"slg_{claims}.{_base64url(hmac.digest(key, json.dumps([claims, subject]).encode(), 'sha256'))}"


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")

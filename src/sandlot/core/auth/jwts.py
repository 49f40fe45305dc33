"""Verifies JWTs from the operator's identity provider, and maps them to tenants."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jwt

from sandlot.core.remote_cache import RemoteCache
from sandlot.model import validation
from sandlot.model.errors import Invalid, Unauthorized, Unavailable
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.outbound.jwks import fetch_keys
from sandlot.settings.schema import Settings

LEEWAY = 10  # seconds by which the provider's clock may differ

_MAX_TOKEN = 16 << 10
_MIN_RSA_BITS = 2048
_HMAC_ALGORITHMS = ("HS256", "HS384", "HS512")
# The key type and curves for each algorithm. HMAC is absent, so a public key is never used as a secret.
_PUBLIC_KEY_ALGORITHMS: dict[str, tuple[str, tuple[str | None, ...]]] = {
    **dict.fromkeys(("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"), ("RSA", (None,))),
    "ES256": ("EC", ("P-256",)),
    "ES384": ("EC", ("P-384",)),
    "ES512": ("EC", ("P-521",)),
    "EdDSA": ("OKP", ("Ed25519", "Ed448")),
}
_ERROR_MESSAGES: dict[type[Exception], str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet",
    jwt.InvalidIssuerError: "is from another issuer than jwt_issuer",
    jwt.InvalidAudienceError: "is for another audience than jwt_audience",
    jwt.MissingRequiredClaimError: "lacks one of the claims exp, iss and aud",
}
_DECODE_ERRORS = (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError)


def _invalid_token(reason: str) -> Unauthorized:
    return Unauthorized(f"the token {reason}. Get a new one from your identity provider.")


class JwtVerifier:
    def __init__(self, settings: Settings, now: Callable[[], float]) -> None:
        self._settings = settings
        url = settings.jwt_jwks_url
        self._jwks = (
            RemoteCache("jwt_jwks_url", lambda: fetch_keys(url, settings.proxy), settings.jwt_jwks_cache, now)
            if url
            else None
        )

    async def verify(self, token: str) -> Caller:
        if len(token) > _MAX_TOKEN:
            raise _invalid_token(f"is over {_MAX_TOKEN >> 10} KiB")
        try:
            header = jwt.get_unverified_header(token)
            algorithm = str(header.get("alg"))
            for key in await self._keys(algorithm, header.get("kid")):
                with suppress(jwt.InvalidSignatureError):
                    return self._caller(self._claims(token, key, algorithm))
        except _DECODE_ERRORS as error:
            raise _invalid_token(_ERROR_MESSAGES.get(type(error), "is malformed")) from None
        raise _invalid_token("is not signed by a key, and with an algorithm, that this server trusts")

    async def _keys(self, algorithm: str, id: str | None) -> list[Any]:
        if algorithm in _HMAC_ALGORITHMS and self._settings.jwt_secret:
            return [self._settings.jwt_secret.get_secret_value()]
        if algorithm not in _PUBLIC_KEY_ALGORITHMS or not self._jwks:
            return []
        for force_refresh in False, True:  # the provider may have just rotated its keys
            if (published := await self._jwks.get(force_refresh=force_refresh)) is None:
                message = (
                    "the identity provider's keys cannot be fetched, so no token can be checked. Try again."
                )
                raise Unavailable(message, code="jwks_unavailable")
            named = (each for each in published if id in (None, each.get("kid")))
            if keys := [key for each in named if (key := _public_key(each, algorithm))]:
                return keys
        return []

    def _claims(self, token: str, key: Any, algorithm: str) -> dict[str, Any]:
        return jwt.decode(
            token,
            key,
            algorithms=[algorithm],
            issuer=self._settings.jwt_issuer,
            audience=self._settings.jwt_audience,
            leeway=LEEWAY,
            options={"require": ["exp", "iss", "aud"]},
        )

    def _caller(self, claims: dict[str, Any]) -> Caller:
        settings = self._settings
        principal = _tenant_name(claims, settings.jwt_principal_claim)
        no_org = claims.get(settings.jwt_org_claim) in (None, "")
        org = "" if no_org else _tenant_name(claims, settings.jwt_org_claim)
        granted = claims.get(settings.jwt_scopes_claim, list(settings.jwt_default_scopes))
        granted = granted.split() if isinstance(granted, str) else granted
        if not isinstance(granted, list):
            raise _invalid_token(f"has a claim {settings.jwt_scopes_claim} that is neither text nor a list")
        return Caller(Owner(principal, org), frozenset(scope for scope in Scope if scope in granted))


def _tenant_name(claims: dict[str, Any], claim: str) -> str:
    """Read a tenant name from a claim. The validation stops a token from naming the operator."""
    if isinstance(name := claims.get(claim), str):
        with suppress(Invalid):
            validation.check_tenant_name(claim, name)
            return name
    raise _invalid_token(f"needs a claim {claim} of 1 to 256 characters, the first not '@'")


def _public_key(jwk: dict[str, Any], algorithm: str) -> Any:
    """Return the JWK's key, or None unless it is a public signing key suitable for this algorithm."""
    kind, curves = _PUBLIC_KEY_ALGORITHMS[algorithm]
    fit = jwk.get("kty") == kind and jwk.get("crv") in curves and "d" not in jwk
    if fit and jwk.get("alg", algorithm) == algorithm and jwk.get("use", "sig") == "sig":
        with suppress(*_DECODE_ERRORS):
            key = jwt.PyJWK(jwk, algorithm).key
            return key if kind != "RSA" or key.key_size >= _MIN_RSA_BITS else None
    return None

"""Signed tokens. A token is a prefix, then its claims and their HMAC in base64url. No token is stored."""

import base64
import hmac
import json
from collections.abc import Sequence
from functools import cached_property

from sandlot.core.encryption import derive_key
from sandlot.settings.schema import Settings


class TokenSigner:
    """Signs the tokens of one purpose, with a key of their own.

    A subject is what the token is valid for. It is signed, but the token does not contain it.
    """

    def __init__(self, settings: Settings, purpose: str, prefix: str, signature_bytes: int) -> None:
        self._settings = settings
        self._purpose = purpose
        self._prefix = prefix
        self._signature_bytes = signature_bytes

    @cached_property
    def _key(self) -> bytes:
        return derive_key(self._settings, self._purpose)

    def signature(self, claims: bytes, subject: Sequence[object]) -> bytes:
        message = claims + json.dumps(subject).encode()
        return hmac.digest(self._key, message, "sha256")[: self._signature_bytes]

    def sign(self, claims: bytes, subject: Sequence[object]) -> str:
        return self._prefix + encode(claims + self.signature(claims, subject))

    def unverified_claims(self, token: str) -> bytes:
        """Decode the claims without checking the signature. Empty if the token is malformed."""
        return decode(token.removeprefix(self._prefix))[: -self._signature_bytes]

    def verify(self, token: str, subject: Sequence[object]) -> bytes | None:
        """The claims, or None unless the token was signed for this subject."""
        claims = self.unverified_claims(token)
        return claims if token.isascii() and hmac.compare_digest(token, self.sign(claims, subject)) else None


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def decode(text: str) -> bytes:
    """Decode base64url. Returns empty bytes if the text is invalid."""
    try:
        return base64.urlsafe_b64decode(f"{text}==")
    except ValueError:
        return b""

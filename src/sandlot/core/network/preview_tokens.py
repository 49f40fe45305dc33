"""Signed tokens for private previews. A token carries its own claims, so nothing is stored."""

import re
import struct

from sandlot.core.auth.signer import TokenSigner
from sandlot.core.encryption import derive_key
from sandlot.model.sandbox import Sandbox
from sandlot.settings.schema import Settings

TOKEN_PATTERN = r"slp_[A-Za-z0-9_-]{40}"
ALL_PORTS = 0

_TOKEN = re.compile(TOKEN_PATTERN)
_CLAIMS = struct.Struct("!HQ")  # the port, and when it expires


class PreviewTokens:
    def __init__(self, settings: Settings) -> None:
        self._signer = TokenSigner(settings, "previews", "slp_", signature_bytes=20)

    def sign(self, sandbox: Sandbox, port: int, expires_at: int) -> str:
        return self._signer.sign(_CLAIMS.pack(port, expires_at), _subject(sandbox))

    def expiry(self, token: str, sandbox: Sandbox, port: int) -> int:
        """Return the token's expiry time, or 0 if it was not signed for this port of this sandbox."""
        if not (_TOKEN.fullmatch(token) and (claims := self._signer.verify(token, _subject(sandbox)))):
            return 0
        claimed_port, expires_at = _CLAIMS.unpack(claims)
        return int(expires_at) if claimed_port in (port, ALL_PORTS) else 0


def _subject(sandbox: Sandbox) -> list[object]:
    # With the creation time, because a sandbox on a reattached disk reuses the id.
    owner, created_ms = sandbox.owner, round(sandbox.created_at * 1000)
    return [owner.principal, owner.org, sandbox.id.hex, created_ms, sandbox.spec.exposure.revocations]


def cookie_prefix(settings: Settings) -> str:
    """Return the prefix of preview cookies.

    It is unique to the server, so other data will not contain it by chance.
    """
    return f"sandlot_{derive_key(settings, 'preview cookies')[:4].hex()}_"

"""The tokens that open private previews. Nothing is stored: each is its own claims and their signature."""

import base64
import hmac
import json
import re
import struct

from sandlot.core.encryption import derive_key
from sandlot.model.sandbox import Sandbox
from sandlot.settings.schema import Settings

PATTERN = r"slp_[A-Za-z0-9_-]{40}"
ALL_PORTS = 0

_TOKEN = re.compile(PATTERN)
_CLAIMS = struct.Struct("!HQ")  # the port, and when it expires


class PreviewTokens:
    def __init__(self, settings: Settings) -> None:
        self._key = derive_key(settings, "previews")

    def sign(self, sandbox: Sandbox, port: int, expires_at: int) -> str:
        claims, owner = _CLAIMS.pack(port, expires_at), sandbox.owner
        # With the time of its making, because an id comes back when a kept disk is taken up again.
        life = [sandbox.id.hex, round(sandbox.created_at * 1000), sandbox.spec.exposure.revocations]
        subject = json.dumps([owner.principal, owner.org, *life]).encode()
        signature = hmac.digest(self._key, claims + subject, "sha256")[:20]
        return f"slp_{base64.urlsafe_b64encode(claims + signature).decode()}"

    def expiry(self, token: str, sandbox: Sandbox, port: int) -> int:
        """0 unless it was signed for this port of this sandbox."""
        if not _TOKEN.fullmatch(token):
            return 0
        claimed, expires_at = _CLAIMS.unpack_from(base64.urlsafe_b64decode(token[4:]))
        genuine = hmac.compare_digest(token, self.sign(sandbox, claimed, expires_at))
        return expires_at if genuine and claimed in (port, ALL_PORTS) else 0

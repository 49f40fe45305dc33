"""Signed file URLs. Clients compute the signature themselves from the access token."""

import base64
import hashlib
import hmac
import re
from uuid import UUID

from starlette.datastructures import QueryParams

from sandlot.api.vendors.envd.dialect import Dialect
from sandlot.core.service import Core
from sandlot.model.errors import Unauthorized

_SIGNATURE = re.compile(r"v1_([A-Za-z0-9+/]{43})")
_EXPIRATION = re.compile(r"-?[0-9]{1,18}")


async def find_signing_token(
    core: Core, dialect: Dialect, query: QueryParams, operation: str, id: UUID | None
) -> str:
    """Return the token that signed the URL."""
    wrong = Unauthorized("invalid signature")
    signature = _SIGNATURE.fullmatch(query["signature"].replace(" ", "+"))
    user, expiration = query.get("username", ""), query.get("signature_expiration")
    # Colons separate the fields, so a colon in the user name could make a signature valid for another path.
    if not signature or ":" in user or not _EXPIRATION.fullmatch("0" if expiration is None else expiration):
        raise wrong
    if expiration and dialect.has_expired(int(expiration), core.now()):
        raise Unauthorized("signature is already expired")
    digest = base64.b64decode(f"{signature[1]}=")
    start = hashlib.sha256(f"{query.get('path', '')}:{operation}:{user}:".encode())
    end = f":{expiration}" if expiration else ""

    def fits(token: str) -> bool:
        whole = start.copy()
        whole.update((token + end).encode())
        return hmac.compare_digest(whole.digest(), digest)

    if token := await core.sandboxes.tokens.search(fits, id):
        return token
    raise wrong

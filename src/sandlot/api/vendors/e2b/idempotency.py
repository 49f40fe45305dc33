"""Rejects `Idempotency-Key` on the routes where E2B honors it and Sandlot does not.

E2B's SDKs send the header only when asked to, and only to a sandbox create, which does honor it.
"""

from fastapi import Depends, Request

from sandlot.model.errors import Unsupported


async def _reject_key(request: Request) -> None:
    if request.headers.get("idempotency-key"):
        raise Unsupported(
            "Idempotency-Key is supported only when creating a sandbox. Remove the header, and check "
            "whether an earlier attempt succeeded before you retry.",
            field="Idempotency-Key",
        )


REJECT_IDEMPOTENCY_KEY = Depends(_reject_key)

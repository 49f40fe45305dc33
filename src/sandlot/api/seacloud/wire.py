"""How this API spells ids, times and errors."""

import re
from typing import Annotated
from uuid import UUID

from fastapi import Depends
from pydantic import Field

from sandlot.api.envd.dialect import Json
from sandlot.api.web.gate import status_of
from sandlot.api.web.tracing import request_id
from sandlot.core.records import Ref, not_found
from sandlot.model.errors import QuotaExceeded, SandlotError

NOTES = "seacloud"  # the key of a sandbox's notes
DEFAULT_TIMEOUT = 300
RUNTIME_PORT = 9000  # where SeaCloud's own runtime listens. Here it is only a part of a path.

_ID = re.compile(r"sandbox_([0-9a-f]{32})|(?:sb-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


def spell_id(id: UUID) -> str:
    return f"sandbox_{id.hex}"


def read_ref(text: str) -> Ref:
    return UUID(match[1] or match[2]) if (match := _ID.fullmatch(text)) else text


def read_id(text: str) -> UUID:
    """For a request with no key, among whose sandboxes a name could be looked up."""
    if isinstance(ref := read_ref(text), str):
        raise not_found(ref)
    return ref


async def _ref(id: str) -> Ref:
    return read_ref(id)


TheSandbox = Annotated[Ref, Depends(_ref)]
Lifetime = Annotated[int, Field(ge=0, le=86400)]


def render(error: SandlotError) -> Json:
    body: Json = {
        "code": status_of(error),
        "message": error.message,
        "error": {"code": error.code, "details": error.message},  # the SDK shows this one
        "request_id": request_id.get(),
    }
    if isinstance(error, QuotaExceeded):
        facts = error.details
        body["details"] = {"reason": "usage_limit", "scope": "user"}
        if "limit" in facts and "used" in facts:
            body["details"] |= {
                "metric": facts.get("resource"),
                "used": facts["used"],
                "limit": facts["limit"],
                "remaining": max(facts["limit"] - facts["used"], 0),
            }
    return body

"""This API's formats for ids, times and errors."""

import re
from typing import Annotated
from uuid import UUID

from fastapi import Depends
from pydantic import Field

from sandlot.api.common.middleware import http_status_for
from sandlot.api.common.tracing import request_id
from sandlot.api.vendors.envd.dialect import Json
from sandlot.model.errors import QuotaExceeded, SandlotError
from sandlot.model.sandbox import SandboxRef, not_found

NOTES_KEY = "seacloud"  # this API's key in a sandbox's notes
DEFAULT_TIMEOUT = 300
RUNTIME_PORT = 9000  # the port of SeaCloud's own runtime; here it only appears in paths

_ID = re.compile(r"sandbox_([0-9a-f]{32})|(?:sb-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


def format_id(id: UUID) -> str:
    return f"sandbox_{id.hex}"


def parse_ref(text: str) -> SandboxRef:
    return UUID(match[1] or match[2]) if (match := _ID.fullmatch(text)) else text


def parse_id(text: str) -> UUID:
    """Parse a sandbox id. Names are not accepted: a request without a key has no tenant to search."""
    if isinstance(ref := parse_ref(text), str):
        raise not_found(ref)
    return ref


async def _ref(id: str) -> SandboxRef:
    return parse_ref(id)


SandboxRefDep = Annotated[SandboxRef, Depends(_ref)]
Lifetime = Annotated[int, Field(ge=0, le=86400)]


def render_error(error: SandlotError) -> Json:
    body: Json = {
        "code": http_status_for(error),
        "message": error.message,
        "error": {"code": error.code, "details": error.message},  # the SDK displays this field
        "request_id": request_id.get(),
    }
    if isinstance(error, QuotaExceeded):
        error_details = error.details
        body["details"] = {"reason": "usage_limit", "scope": "user"}
        if "limit" in error_details and "used" in error_details:
            body["details"] |= {
                "metric": error_details.get("resource"),
                "used": error_details["used"],
                "limit": error_details["limit"],
                "remaining": max(error_details["limit"] - error_details["used"], 0),
            }
    return body

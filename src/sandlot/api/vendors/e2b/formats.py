"""This API's formats for ids, times, pages and errors."""

import math
import re
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar
from uuid import UUID

from fastapi import Depends, Query, Response
from pydantic import Field

from sandlot.api.common.middleware import http_status_for
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.model.builds import Build, Template
from sandlot.model.errors import Invalid, SandlotError, TooManySandboxes, Unavailable, Unsupported
from sandlot.model.sandbox import SandboxRef
from sandlot.model.validation import MAX_SECONDS

Json = dict[str, Any]
T = TypeVar("T", Template, Build)

NOTES_KEY = "e2b"  # this API's key in a sandbox's notes
NEXT_TOKEN_HEADER = "X-Next-Token"
DEFAULT_TIMEOUT = 300

_ID = re.compile(r"i?([0-9a-f]{32})|(?:sb-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


def format_id(id: UUID) -> str:
    """Format a sandbox id. Its letter tells the preview proxy which API's error messages to use."""
    return f"i{id.hex}"


def parse_ref(text: str) -> SandboxRef:
    return UUID(match[1] or match[2]) if (match := _ID.fullmatch(text)) else text


async def _ref(id: str) -> SandboxRef:
    return parse_ref(id)


SandboxRefDep = Annotated[SandboxRef, Depends(_ref)]
Lifetime = Annotated[int, Field(ge=1, le=MAX_SECONDS)]
Retention = Annotated[int, Field(ge=1, le=10**15)]
Limit = Annotated[int, Query(ge=1, le=100)]
Cursor = Annotated[str, Query(alias="nextToken")]


def format_cursor(created_at: float, id: str) -> str:
    return f"{created_at!r}_{id}"


def parse_cursor(cursor: str) -> tuple[float, UUID]:
    try:
        created_at, id = cursor.split("_")
        if math.isfinite(float(created_at)):
            return float(created_at), UUID(id)
    except ValueError:
        pass
    raise Invalid(f"nextToken must be the {NEXT_TOKEN_HEADER} of an earlier page.", field="nextToken")


def paginate_newest_first(items: Iterable[T], limit: int, cursor: str) -> tuple[list[T], str]:
    """Return one page, and the cursor of the next page if there is one."""
    mark = parse_cursor(cursor) if cursor else None
    rest = [it for it in items if not mark or (it.created_at, it.id) < mark]
    page = sorted(rest, key=lambda it: (it.created_at, it.id), reverse=True)[:limit]
    return page, format_cursor(page[-1].created_at, page[-1].id.hex) if len(rest) > limit else ""


def page_response(body: object, cursor: str) -> Response:
    response = json_response(body)
    if cursor:
        response.headers[NEXT_TOKEN_HEADER] = cursor
    return response


def reject_team(team: str) -> None:
    if team:
        message = "teamID is not supported: the API key decides the tenant. Leave it out."
        raise Unsupported(message, field="teamID")


def render_error(error: SandlotError) -> Json:
    message = error.message
    if isinstance(error, TooManySandboxes):  # Harbor matches this text to wait for a free slot
        message = f"you have reached the maximum number of concurrent sandboxes: {message}"
    elif error.details.get("resource") == "builds" and error.details.get("limit"):
        message = f"you have reached the maximum number of concurrent builds: {message}"
    return {"code": http_status_for(error), "message": message, "error_code": error.code}


def retry_headers(error: SandlotError) -> dict[str, str]:
    """Return headers that limit retries.

    By default, the client retries three times on a full quota, and repeats a failed create.
    """
    return {} if isinstance(error, Unavailable) else {"Should-Retry": "false"}

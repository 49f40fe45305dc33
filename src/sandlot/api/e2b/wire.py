"""How this API spells ids, times, pages and errors."""

import math
import re
from typing import Annotated, Any
from uuid import UUID

from fastapi import Depends, Query
from pydantic import Field

from sandlot.api.web.gate import status_of
from sandlot.core.records import Ref
from sandlot.core.rules import MAX_SECONDS
from sandlot.model.errors import Invalid, SandlotError, Unavailable

Json = dict[str, Any]

NOTES = "e2b"  # the key of a sandbox's notes
NEXT = "X-Next-Token"
DEFAULT_TIMEOUT = 300

_ID = re.compile(r"i?([0-9a-f]{32})|(?:sb-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


def spell_id(id: UUID) -> str:
    """The letter tells the preview proxy whose words to use."""
    return f"i{id.hex}"


def read_ref(text: str) -> Ref:
    return UUID(match[1] or match[2]) if (match := _ID.fullmatch(text)) else text


async def _ref(id: str) -> Ref:
    return read_ref(id)


TheSandbox = Annotated[Ref, Depends(_ref)]
Lifetime = Annotated[int, Field(ge=1, le=MAX_SECONDS)]
Limit = Annotated[int, Query(ge=1, le=100)]
Cursor = Annotated[str, Query(alias="nextToken")]


def spell_cursor(created_at: float, id: str) -> str:
    return f"{created_at!r}_{id}"


def read_cursor(cursor: str) -> tuple[float, UUID]:
    try:
        created_at, id = cursor.split("_")
        if math.isfinite(float(created_at)):
            return float(created_at), UUID(id)
    except ValueError:
        pass
    raise Invalid(f"nextToken must be the {NEXT} of an earlier page.", field="nextToken")


def render(error: SandlotError) -> Json:
    return {"code": status_of(error), "message": error.message, "error_code": error.code}


def advise(error: SandlotError) -> dict[str, str]:
    """Left to itself the client sits out a full quota three times, and repeats a create that failed."""
    return {} if isinstance(error, Unavailable) else {"Should-Retry": "false"}

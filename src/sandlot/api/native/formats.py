"""The native API's formats for ids, times and errors."""

import re
from typing import Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Depends, Path
from pydantic import AwareDatetime, BaseModel, Field, PlainSerializer, WithJsonSchema

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.times import format_time
from sandlot.api.common.tracing import request_id
from sandlot.model.errors import SandlotError
from sandlot.model.sandbox import SandboxRef

_ID = re.compile(r"(?:sb-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})", re.IGNORECASE)


def format_id(id: UUID) -> str:
    return f"sb-{id}"


def parse_ref(text: str) -> SandboxRef:
    return UUID(match[1]) if (match := _ID.fullmatch(text)) else text


async def _ref(id: Annotated[str, Path(description="The sandbox's id or name.")]) -> SandboxRef:
    return parse_ref(id)


SandboxRefDep = Annotated[SandboxRef, Depends(_ref)]

# In responses
SandboxId = Annotated[UUID, PlainSerializer(format_id, return_type=str)]
Timestamp = Annotated[
    float,
    PlainSerializer(lambda seconds: format_time(seconds), return_type=str),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]

# In requests: RFC 3339, or Unix seconds
TimestampInput = Annotated[AwareDatetime, Field(strict=False)]


class Error(BaseModel, extra="allow"):
    """Some errors have further fields, such as `field`, or a quota's `limit` and `used`."""

    code: str
    message: str
    request_id: str


def render_error(error: SandlotError) -> dict[str, Any]:
    details = {
        name: format_id(value) if isinstance(value, UUID) else value for name, value in error.details.items()
    }
    return {"code": error.code, "message": error.message, "request_id": request_id.get(), **details}


def extra_responses(view: type[BaseModel], *statuses: int) -> dict[int | str, dict[str, Any]]:
    """Declare a route's other success statuses, which OpenAPI would otherwise show as errors."""
    return {status: {"model": view} for status in statuses}


def make_router(tag: str, prefix: str = "/v1") -> APIRouter:
    return StrictRouter(
        prefix=prefix,
        tags=[tag],
        responses={"default": {"model": Error, "description": "An error"}},
        generate_unique_id_function=lambda route: route.name,
    )

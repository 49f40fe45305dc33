"""This API's formats for ids, times, owners and successful responses."""

import re
from typing import Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Depends, Response
from pydantic_core import to_json

from sandlot.api.common import times
from sandlot.api.common.bodies import StrictRouter
from sandlot.model.identity import Owner
from sandlot.model.sandbox import SandboxRef

Json = dict[str, Any]

_ID = re.compile(r"sb[_-]([0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12})")
_ZERO_TIME = "0001-01-01T00:00:00Z"


def format_id(id: UUID) -> str:
    return f"sb_{id.hex}"


def parse_ref(text: str) -> SandboxRef:
    return UUID(match[1]) if (match := _ID.fullmatch(text)) else text


async def _ref(id: str) -> SandboxRef:
    return parse_ref(id)


SandboxRefDep = Annotated[SandboxRef, Depends(_ref)]


def format_time(seconds: float | None) -> str:
    return _ZERO_TIME if seconds is None else times.format_time(seconds)


def team_id_for(owner: Owner) -> str:
    return owner.org or owner.principal


def owner_fields(owner: Owner) -> Json:
    return {"team_id": team_id_for(owner), "user_id": owner.principal}


class Reply(Response):
    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return to_json(content)


def success_reply(data: object, status: int = 200) -> Reply:
    return Reply({"success": True, "data": data}, status)


def make_router(prefix: str) -> APIRouter:
    return StrictRouter(prefix=f"/api/v1{prefix}")

"""How this API spells ids, times, owners and a success."""

import re
from typing import Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Depends, Response
from pydantic_core import to_json

from sandlot.api.web import times
from sandlot.api.web.bodies import StrictRouter
from sandlot.core.records import Ref
from sandlot.model.identity import Owner

Json = dict[str, Any]

_ID = re.compile(r"sb[_-]([0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12})")
_NEVER = "0001-01-01T00:00:00Z"


def spell_id(id: UUID) -> str:
    return f"sb_{id.hex}"


def read_ref(text: str) -> Ref:
    return UUID(match[1]) if (match := _ID.fullmatch(text)) else text


async def _ref(id: str) -> Ref:
    return read_ref(id)


TheSandbox = Annotated[Ref, Depends(_ref)]


def spell_time(seconds: float | None) -> str:
    return _NEVER if seconds is None else times.spell_time(seconds)


def team_of(owner: Owner) -> str:
    return owner.org or owner.principal


def owned_by(owner: Owner) -> Json:
    return {"team_id": team_of(owner), "user_id": owner.principal}


class Reply(Response):
    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return to_json(content)


def done(data: object, status: int = 200) -> Reply:
    return Reply({"success": True, "data": data}, status)


def routes(prefix: str) -> APIRouter:
    return StrictRouter(prefix=f"/api/v1{prefix}")

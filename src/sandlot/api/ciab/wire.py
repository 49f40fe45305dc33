"""How this API spells ids, times, states and errors."""

from typing import Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Depends

from sandlot.api.web import times
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.gate import status_of
from sandlot.core.records import Ref
from sandlot.model.errors import SandlotError
from sandlot.model.sandbox import State

Json = dict[str, Any]

STATES = {
    State.CREATING: "pending",
    State.RUNNING: "running",
    State.PAUSED: "paused",
    State.STOPPED: "stopped",
    State.FAILED: "failed",
    State.DELETING: "terminated",
    State.DETACHED: "terminated",
}

_CODES = {
    "chat_not_found": "session_not_found",
    "chat_busy": "session_invalid_state",
    "not_waiting": "session_invalid_state",
    "withdrawn": "session_invalid_state",
    "name_taken": "credential_already_exists",
    "route_not_found": "not_found",
}
_BY_STATUS = {
    400: "config_validation_error",
    401: "unauthorized",
    403: "forbidden",
    409: "sandbox_invalid_state",
    429: "rate_limited",
    500: "internal_error",
    502: "internal_error",
}
_LEFT_OUT = "Sandlot leaves out workspaces, templates, OAuth, tunnels, channels, models and image builds."


def render(error: SandlotError) -> Json:
    code = _CODES.get(error.code) or _BY_STATUS.get(status_of(error), error.code)
    message = f"{error.message} {_LEFT_OUT}" if error.code == "route_not_found" else error.message
    return {"error": {"code": code, "message": message}}


def spell_time(seconds: float) -> str:
    return times.spell_time(seconds, "microseconds")


async def _ref(id: str) -> Ref:
    try:
        return UUID(id)
    except ValueError:
        return id


TheSandbox = Annotated[Ref, Depends(_ref)]


def routes(prefix: str = "") -> APIRouter:
    return StrictRouter(prefix=f"/api/v1{prefix}")

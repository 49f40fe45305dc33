"""This API's formats for ids, times, states and errors."""

from typing import Annotated, Any
from uuid import UUID

from fastapi import APIRouter, Depends

from sandlot.api.common import times
from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.middleware import http_status_for
from sandlot.model.errors import SandlotError
from sandlot.model.sandbox import SandboxRef, State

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
_CODES_BY_STATUS = {
    400: "config_validation_error",
    401: "unauthorized",
    403: "forbidden",
    409: "sandbox_invalid_state",
    429: "rate_limited",
    500: "internal_error",
    502: "internal_error",
}
_UNSUPPORTED_HINT = (
    "Sandlot leaves out workspaces, templates, OAuth, tunnels, channels, models and image builds."
)


def render_error(error: SandlotError) -> Json:
    code = _CODES.get(error.code) or _CODES_BY_STATUS.get(http_status_for(error), error.code)
    message = f"{error.message} {_UNSUPPORTED_HINT}" if error.code == "route_not_found" else error.message
    return {"error": {"code": code, "message": message}}


def format_time(seconds: float) -> str:
    return times.format_time(seconds, "microseconds")


async def _ref(id: str) -> SandboxRef:
    try:
        return UUID(id)
    except ValueError:
        return id


SandboxRefDep = Annotated[SandboxRef, Depends(_ref)]


def make_router(prefix: str = "") -> APIRouter:
    return StrictRouter(prefix=f"/api/v1{prefix}")

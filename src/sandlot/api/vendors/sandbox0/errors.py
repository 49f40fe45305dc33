"""Maps core errors to this API's statuses, codes and field names."""

from starlette.types import ASGIApp, Receive, Scope, Send

from sandlot.api.common.middleware import http_status_for
from sandlot.api.vendors.sandbox0.formats import Json, Reply
from sandlot.api.vendors.sandbox0.unsupported import explain_missing_route
from sandlot.model.errors import (
    Conflict,
    Invalid,
    NotFound,
    NotRunning,
    SandlotError,
    Unavailable,
    Unsupported,
)

_CODES_BY_STATUS = {
    400: "bad_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    409: "conflict",
    502: "internal_error",
    503: "unavailable",
    500: "internal_error",
}
_CODES_BY_REASON = {
    "program_gone": "context_not_found",
    "command_not_found": "context_not_found",
    "command_ended": "process_not_running",
    "stdin_closed": "process_not_running",
    "no_terminal": "pty_unavailable",
    "not_a_directory": "path_not_directory",
    **{same: same for same in ("file_not_found", "directory_not_found", "permission_denied", "path_exists")},
}
_FIELD_NAMES = {
    "ttl_seconds": "ttl",
    "hard_ttl_seconds": "hard_ttl",
    "duration_seconds": "duration",
    "timeout_seconds": "ttl_sec",
    "idle_timeout_seconds": "idle_timeout_sec",
    "argv": "cmd.command",
    "env": "env_vars",
    "language": "repl.alias",
    "columns": "cols",
    "pool_size": "pool.minIdle",
}


def unsupported_error(what: str, field: str, advice: str = "Leave it out.") -> Unsupported:
    return Unsupported(f"{field}: this server has no {what}. {advice}", field=field)


def render_error(error: SandlotError) -> Json:
    """Format an error. `details.reason` holds the native API's more specific code."""
    message, details = error.message, {"reason": error.code}
    if field := error.details.get("field"):
        details["field"] = _FIELD_NAMES.get(field, field)
        if error.code != "unknown_field":
            message = error.message_for(_FIELD_NAMES)
    code = error.details.get("vendor_code") or _CODES_BY_STATUS.get(http_status_for(error), error.code)
    return {"success": False, "error": {"code": code, "message": message, "details": details}}


def error_reply(status: int, code: str, message: str) -> Reply:
    """Build an error response with a status that no core error maps to."""
    return Reply(render_error(SandlotError(message, code=code, vendor_code=code)), status)


class ErrorTranslationMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await self._app(scope, receive, send)
        except SandlotError as error:
            raise _translate_error(error, scope["path"]) from None


def _translate_error(error: SandlotError, path: str) -> SandlotError:
    kind, message, vendor_code = type(error), error.message, _CODES_BY_REASON.get(error.code)
    if isinstance(error, NotRunning):
        kind = Unavailable
    elif error.code == "not_a_directory":
        kind = Conflict
    elif isinstance(error, Invalid):
        vendor_code = "invalid_request" if "/contexts" in path else None
        kind = NotFound if error.code == "unknown_template" else kind
    elif error.code == "route_not_found":
        message += explain_missing_route(path)
    elif error.code == "program_gone":
        message = "there is no such context in this sandbox. Of those that ended, only the latest are kept."
    elif error.code == "permission_denied":
        message = error.message_without_hint  # this API has no way to choose a user
    if kind is not type(error):
        error = kind(message, code=error.code, **error.details)
    error.message = message
    error.details.setdefault("vendor_code", vendor_code)
    return error

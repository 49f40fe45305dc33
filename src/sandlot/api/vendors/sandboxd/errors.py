"""The two error envelopes: `{error: "text"}` on legacy routes, and `{error: {code, ...}}` under /v1."""

from contextvars import ContextVar
from typing import Any

from starlette.types import ASGIApp, Receive, Scope, Send

from sandlot.api.common.middleware import http_status_for
from sandlot.model.errors import SandboxFault, SandlotError, Unauthorized

_is_v1: ContextVar[bool] = ContextVar("is_v1", default=False)

_V1_CODES = {
    400: "invalid_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    409: "conflict",
    413: "invalid_request",
    500: "internal",
    502: "sandbox_unavailable",
    503: "sandbox_capacity",
}
# Legacy errors that are machine-readable codes instead of sentences.
_LEGACY_CODES = ("low_memory", "workspace_owner_mismatch", "not_found")
_DETAIL_FIELDS = ("mem_available_percent", "expected_external_user_id")


class ApiVersionMiddleware:
    """Records whether a request is legacy or /v1, for error formatting. Must run before authentication."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        _is_v1.set(f"{scope['path'].removeprefix(scope['root_path'])}/".startswith("/v1/"))
        await self._app(scope, receive, send)


class LegacyStatusMiddleware:
    """Replaces status 502, which legacy routes never return."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await self._app(scope, receive, send)
        except SandboxFault as error:
            if _is_v1.get():
                raise
            raise SandlotError(error.message) from None


def render_error(error: SandlotError) -> dict[str, Any]:
    error_details = {name: error.details[name] for name in _DETAIL_FIELDS if name in error.details}
    if not _is_v1.get():
        if isinstance(error, Unauthorized):
            return {"error": "unauthorized"}
        return {"error": error.code if error.code in _LEGACY_CODES else error.message, **error_details}
    status = http_status_for(error)
    code = error.code if error.code == "task_in_progress" else _V1_CODES.get(status, error.code)
    return {
        "error": {"code": code, "message": error.message, "retryable": status in (502, 503)},
        **error_details,
    }

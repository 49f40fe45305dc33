"""The SDK's exceptions.

SandlotError
    ConnectionFailed    no server, or the connection broke
    InvalidRequest      400, 405, 413
    Unauthorized        401
    Forbidden           403
    NotFound            404
    Conflict            409
        NotRunning      the sandbox is paused or stopped, or became so
    QuotaExceeded       429
    ServerError         5xx, or a malformed response
        Unavailable     503
        DiskFull        507
    CommandFailed       `check=True`, and an exit code other than 0
    CreateFailed        a sandbox did not come up: its pull, its provisioning or its start command
    PullFailed          an image's pull ended in an error
    BuildFailed         a template's build failed, or was cancelled
    UnsafeDownload      a download was unsafe or too large
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sandlot.sdk.builds import Build
    from sandlot.sdk.commands import Result
    from sandlot.sdk.records import Diagnostic


class SandlotError(Exception):
    """The base class of the SDK's errors. A problem with a local file raises `OSError` instead.

    Attributes:
        message: What failed, and what to do next.
        code: A stable, machine-readable error code.
        status: The HTTP status, or None if there was none.
        request_id: The request's id in the server's log, or None.
        details: Extra fields of the error response.
        retry_after: Seconds to wait before a retry, or None.
    """

    code = "error"

    def __init__(
        self,
        message: str,
        *,
        code: str | None = None,
        status: int | None = None,
        request_id: str | None = None,
        details: Mapping[str, Any] | None = None,
        retry_after: int | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.code = code or self.code
        self.status = status
        self.request_id = request_id
        self.details = dict(details or {})
        self.retry_after = retry_after


class ConnectionFailed(SandlotError):
    """The server is unreachable, the connection broke, or the client's `timeout` expired."""

    code = "connection_failed"


class InvalidRequest(SandlotError):
    """The request is invalid (HTTP 400, 405 or 413).

    `details["field"]` names the wrong field. A missing program has the code `program_not_found`.
    """

    code = "invalid_request"


class Unauthorized(SandlotError):
    """The API key is missing or invalid (HTTP 401)."""

    code = "unauthorized"


class Forbidden(SandlotError):
    """The key or the sandbox user is not allowed to do this (HTTP 403)."""

    code = "forbidden"


class NotFound(SandlotError):
    """The resource does not exist, or belongs to another tenant (HTTP 404)."""

    code = "not_found"


class Conflict(SandlotError):
    """The request conflicts with the current state, such as a name that is taken (HTTP 409)."""

    code = "conflict"


class NotRunning(Conflict):
    """The sandbox is paused or stopped, or became so during the call (HTTP 409)."""

    code = "sandbox_not_running"


class QuotaExceeded(SandlotError):
    """The request would exceed your quota (HTTP 429)."""

    code = "quota_exceeded"


class ServerError(SandlotError):
    """The server failed (HTTP 5xx) or sent a malformed response."""

    code = "internal"


class Unavailable(ServerError):
    """The server cannot take the request now (HTTP 503). See `retry_after`."""

    code = "unavailable"


class DiskFull(ServerError):
    """The sandbox's disk is full (HTTP 507)."""

    code = "disk_full"


class CommandFailed(SandlotError):
    """A command run with `check=True` exited with a nonzero code.

    Attributes:
        result: The command's result.
    """

    code = "command_failed"
    result: "Result"


class CreateFailed(SandlotError):
    """A sandbox failed to start. `code` is the diagnostic's reason, and `details` has `sandbox_id`.

    Attributes:
        diagnostic: Why it failed.
    """

    code = "create_failed"
    diagnostic: "Diagnostic"


class PullFailed(SandlotError):
    """An image pull failed."""

    code = "pull_failed"


class BuildFailed(SandlotError):
    """A template build failed or was cancelled.

    Attributes:
        build: The build.
    """

    code = "build_failed"
    build: "Build"


class UnsafeDownload(SandlotError):
    """A download exceeded `max_bytes`, or its archive was broken or tried to escape the destination."""

    code = "unsafe_download"


_BY_STATUS: dict[int | None, type[SandlotError]] = {
    400: InvalidRequest,
    401: Unauthorized,
    403: Forbidden,
    404: NotFound,
    405: InvalidRequest,
    409: Conflict,
    413: InvalidRequest,
    429: QuotaExceeded,
    503: Unavailable,
    507: DiskFull,
}
# An error in the middle of a stream has no status.
_BY_CODE = {kind.code: kind for kind in _BY_STATUS.values()} | {NotRunning.code: NotRunning}


def from_response(body: Any, status: int | None = None, retry_after: str = "") -> SandlotError:
    if not isinstance(body, dict) or not isinstance(body.get("code"), str) or "message" not in body:
        message = f"the HTTP {status} response is not from Sandlot. Check the server's URL, and any proxy."
        body = {"code": "bad_answer", "message": message}
    details = dict(body)
    code, message, request_id = details.pop("code"), details.pop("message"), details.pop("request_id", None)
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status, ServerError)
    wait = int(retry_after) if retry_after.isdecimal() else None
    return kind(message, code=code, status=status, request_id=request_id, details=details, retry_after=wait)

"""Every error that the SDK raises of its own.

SandlotError
    ConnectionFailed    no server, or the connection broke
    InvalidRequest      400, 405, 413
    Unauthorized        401
    Forbidden           403
    NotFound            404
    Conflict            409
        NotRunning      the sandbox is paused or stopped, or became so
    QuotaExceeded       429
    ServerError         5xx, or an answer that makes no sense
        Unavailable     503
        DiskFull        507
    CommandFailed       `check=True`, and an exit code other than 0
    CreateFailed        a sandbox did not come up: its pull, its provisioning or its start command
    PullFailed          an image's pull ended in an error
    BuildFailed         a template's build failed, or was cancelled
    UnsafeDownload      the sandbox sent what must not be written here
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sandlot.sdk.builds import Build
    from sandlot.sdk.commands import Result
    from sandlot.sdk.records import Diagnostic


class SandlotError(Exception):
    """`code` is stable, `details` holds further facts, and `retry_after` is in seconds."""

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
    code = "connection_failed"


class InvalidRequest(SandlotError):
    code = "invalid_request"


class Unauthorized(SandlotError):
    code = "unauthorized"


class Forbidden(SandlotError):
    code = "forbidden"


class NotFound(SandlotError):
    code = "not_found"


class Conflict(SandlotError):
    code = "conflict"


class NotRunning(Conflict):
    code = "sandbox_not_running"


class QuotaExceeded(SandlotError):
    code = "quota_exceeded"


class ServerError(SandlotError):
    code = "internal"


class Unavailable(ServerError):
    code = "unavailable"


class DiskFull(ServerError):
    code = "disk_full"


class CommandFailed(SandlotError):
    code = "command_failed"
    result: "Result"


class CreateFailed(SandlotError):
    """`code` is the diagnostic's reason, and `details` has the `sandbox_id`."""

    code = "create_failed"
    diagnostic: "Diagnostic"


class PullFailed(SandlotError):
    code = "pull_failed"


class BuildFailed(SandlotError):
    code = "build_failed"
    build: "Build"


class UnsafeDownload(SandlotError):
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
        message = f"the answer was HTTP {status}, and not Sandlot's. Check the server's URL, and any proxy."
        body = {"code": "bad_answer", "message": message}
    details = dict(body)
    code, message, request_id = details.pop("code"), details.pop("message"), details.pop("request_id", None)
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status, ServerError)
    wait = int(retry_after) if retry_after.isdecimal() else None
    return kind(message, code=code, status=status, request_id=request_id, details=details, retry_after=wait)

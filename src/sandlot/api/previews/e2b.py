"""E2B-format errors for preview hosts that use E2B's form of the sandbox id."""

import re

from sandlot.api.common.middleware import http_status_for
from sandlot.model.errors import NotFound, NotRunning, SandlotError, Unauthorized

TOKEN_HEADER = "e2b-traffic-access-token"

_RUNTIME_PORTS = ("49983", "49999")
_HOST = re.compile(r"([0-9]{1,5})-(i[0-9a-f]{32})\.")


def is_runtime_host(host: str) -> bool:
    """Whether the host names a port that E2B reserves for its runtime or code interpreter."""
    match = _HOST.match(host.lower())
    return match is not None and match[1] in _RUNTIME_PORTS


def render_error(host: str, error: SandlotError) -> tuple[int, dict[str, object]] | None:
    """Return the status and body for an E2B host. E2B's clients tell the two 502 errors apart by wording."""
    match = _HOST.match(host.lower())
    if not match:
        return None
    status, message = http_status_for(error), error.message
    if isinstance(error, NotRunning | NotFound) or error.details.get("exists") is False:
        status, message = 502, "The sandbox was not found, or is paused."
    elif error.code == "port_closed":
        message = "The sandbox is running but its port is not open. Start a server on it."
    elif isinstance(error, Unauthorized):
        status, message = 403, "This sandbox is private. Send its token as E2B-Traffic-Access-Token."
    return status, {"code": status, "message": message, "sandboxId": match[2], "port": int(match[1])}

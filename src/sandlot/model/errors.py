"""The errors that callers can receive.

Each API maps the error's class to a status. A message says what was wrong and what to do next. `code` is
stable, and `details` holds data for programs.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sandlot.model.suggestions import nearest


class SandlotError(Exception):
    code = "internal"
    retry_after: int | None = None

    def __init__(
        self,
        message: str,
        *,
        code: str | None = None,
        hint: str = "",
        other_fields: Sequence[str] = (),
        **details: Any,
    ) -> None:
        """`hint` is advice in the native API's terms, which another API may leave out.

        `details["field"]` is the invalid field. `other_fields` lists any others that the message names.
        """
        self.message_without_hint = message
        self.message = f"{message} {hint}" if hint else message
        super().__init__(self.message)
        self.code = code or self.code
        self.other_fields = other_fields
        self.details = details

    def message_for(self, names: Mapping[str, str]) -> str:
        """Return the message with field names translated for another API.

        `names` maps native names to that API's, and an entry also covers nested fields, such as `env.PATH`.
        If the message does not mention the field, the name is added as a prefix.
        """
        message = self.message
        for field in self.details.get("field") or "", *self.other_fields:
            if native := next((it for it in names if f"{field}.".startswith(f"{it}.")), None):
                if found := re.search(rf"(?<![\w'.]){re.escape(native)}\b(?!')", message):
                    message = message[: found.start()] + names[native] + message[found.end() :]
                else:
                    message = f"{names[native]}: {message}"
        return message


class Invalid(SandlotError):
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
    """The sandbox is not running, or it stopped during the call."""

    code = "sandbox_not_running"


class TooLarge(SandlotError):
    code = "too_large"


class DiskFull(SandlotError):
    code = "disk_full"


class Unsupported(SandlotError):
    """This installation does not support the requested feature."""

    code = "unsupported"


class QuotaExceeded(SandlotError):
    """For a limit of the tenant's quota, `details` has `resource` (which limit), `limit` and `used`."""

    code = "quota_exceeded"
    retry_after = 30


class TooManySandboxes(QuotaExceeded):
    """The create would fit in the quota if the tenant had fewer sandboxes, so waiting can help."""


class Unavailable(SandlotError):
    code = "unavailable"
    retry_after = 30


class SandboxFault(SandlotError):
    """An operation on the sandbox failed, or its agent sent an invalid response."""

    code = "sandbox_fault"


class StepFailed(SandboxFault):
    """A script or a check in the sandbox failed. The sandbox is kept, with this as its diagnostic."""

    def __init__(self, reason: str, message: str, recommendation: str) -> None:
        super().__init__(f"{message}\n{recommendation}", code=reason)
        self.diagnostic_fields = reason, message, recommendation


class SetupError(SandlotError):
    """The host, a setting or a directory is misconfigured. The operator must fix it."""

    code = "setup"


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known name, or lists all names if none is close."""
    known = sorted(known)
    if near := nearest(wrong, known):
        return f"Did you mean {near!r}?"
    return f"Known: {', '.join(known)}." if known else "None is taken here."

"""The differences between vendors' versions of the protocol, and the identity of a request."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from starlette.requests import Request

from sandlot.core.files.service import FileTarget
from sandlot.core.service import Core
from sandlot.model.guest import CommandStatus
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox

Json = dict[str, Any]


class Dialect:
    whole_characters = False  # never split a UTF-8 character across output frames
    may_setsid = False  # the process is not a group leader, so `setsid PROGRAM` does not fork
    follows_links = True  # report a symbolic link with its target's type and mode

    def sandbox_id(self, request: Request) -> UUID | None:
        """Return the sandbox that the request names, or None to find it by the token or signature."""
        return None

    def default_env(self, sandbox: Sandbox) -> dict[str, str]:
        """Return default environment variables for processes. The sandbox or request can override them."""
        return {}

    def path(self, sandbox: Sandbox, user: str | None, path: str) -> str:
        """Convert a path for the core: relative to the working directory, or to `~`. It may be empty."""
        return path

    def is_shell_line(self, cmd: str, args: list[str]) -> bool:
        """Whether a process's `cmd` is a shell command line instead of a program."""
        return False

    def process_identity(self, status: CommandStatus) -> Json:
        """Return the fields that identify a process in its start event and in listings."""
        return {"pid": status.pid}

    def has_expired(self, expiration: int, now: float) -> bool:
        """Whether a signed URL has expired."""
        return expiration < now


@dataclass(frozen=True, slots=True)
class RequestContext:
    """An authenticated request. Use `caller` only for this sandbox."""

    core: Core
    dialect: Dialect
    request: Request
    caller: Caller
    sandbox: Sandbox
    user: str | None

    def target(self, path: str) -> FileTarget:
        """Build a file target. Any path is allowed; the user only sets the home and the file owner."""
        path = self.dialect.path(self.sandbox, self.user, path) or "."
        return FileTarget(self.caller, self.sandbox.id, path, self.user, deputy=True)

"""What differs between the vendors' versions of the protocol, and who a request acts as."""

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
    whole_characters = False  # no frame of output ends within a UTF-8 character
    may_setsid = False  # a process leads no process group, so `setsid PROGRAM` runs in its place
    follows_links = True  # a symbolic link's entry has the type and mode of what it leads to

    def sandbox_id(self, request: Request) -> UUID | None:
        """The sandbox that the request names. With None, its token or signature says which."""
        return None

    def default_env(self, sandbox: Sandbox) -> dict[str, str]:
        """For each process, unless the sandbox or the request sets them."""
        return {}

    def path(self, sandbox: Sandbox, user: str | None, path: str) -> str:
        """As the core takes it: from the working directory, or with `~` from the home. It may be empty."""
        return path

    def is_shell_line(self, cmd: str, args: list[str]) -> bool:
        """Whether a process's `cmd` is a line for a shell, and not a program."""
        return False

    def process_identity(self, status: CommandStatus) -> Json:
        """What names a process, in its start event and in a listing."""
        return {"pid": status.pid}

    def has_expired(self, expiration: int, now: float) -> bool:
        """Of a signed URL."""
        return expiration < now


@dataclass(frozen=True, slots=True)
class RequestContext:
    """A request that has shown its token. `caller` is to be used on this sandbox alone."""

    core: Core
    dialect: Dialect
    request: Request
    caller: Caller
    sandbox: Sandbox
    user: str | None

    def target(self, path: str) -> FileTarget:
        """The protocol's file calls may touch anything. The user says whose home it is, and who owns it."""
        path = self.dialect.path(self.sandbox, self.user, path) or "."
        return FileTarget(self.caller, self.sandbox.id, path, self.user, deputy=True)

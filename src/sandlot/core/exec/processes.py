"""Commands as seen by clients that know them by process id, and their directories by a user's home."""

from contextlib import aclosing

from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.guest import CommandStatus, GuestPath
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import SandboxRef

_MAX_FOUND = 4096


async def find(
    access: SandboxAccess, caller: Caller, ref: SandboxRef, **match: object
) -> list[CommandStatus]:
    """The commands whose status has these values, oldest first."""
    found = []
    async with (
        access.enter(caller, ref, Scope.EXEC) as (_, guest),
        aclosing(guest.commands(**match)) as statuses,
    ):
        async for status in statuses:
            found.append(status)
            if len(found) == _MAX_FOUND:
                break
    return sorted(found, key=lambda status: status.started_at)


async def resolve_cwd(
    access: SandboxAccess, caller: Caller, ref: SandboxRef, path: str, user: str | None
) -> str:
    """The absolute path of a command's directory, which may start with `~`."""
    validation.check_path("cwd", path)
    if user is not None:
        validation.check_user(user)
    async with access.enter(caller, ref, Scope.EXEC) as (sandbox, guest):
        try:
            return (await guest.stat(GuestPath(path, sandbox.spec.workdir, user or sandbox.spec.user))).path
        except NotFound as error:
            raise Invalid(f"cwd does not exist: {error.message}", code="bad_cwd", field="cwd") from None

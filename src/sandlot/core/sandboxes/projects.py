"""One sandbox for each external project."""

from collections.abc import Awaitable, Callable

from sandlot.core.context import Context
from sandlot.core.records import SandboxRecords
from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxQuery, State

_USABLE = frozenset((State.CREATING, State.RUNNING, State.PAUSED, State.STOPPED))


async def find_or_create(
    context: Context,
    records: SandboxRecords,
    caller: Caller,
    project: str,
    create: Callable[[], Awaitable[Sandbox]],
) -> tuple[Sandbox, bool]:
    """The caller's newest for the project that has not failed, or else a new one; and whether it is new."""
    validation.require_scope(caller, Scope.WRITE)
    if not project:
        raise Invalid("the external project id must not be empty.")

    async def run_locked() -> tuple[Sandbox, bool]:
        async with records.keyed_locks.hold_local(("project", caller.owner, project)):
            query = SandboxQuery(states=_USABLE, external_project_id=project, limit=1)
            found = await records.find(caller, query)
            return (found[0], False) if found else (await create(), True)

    context.coordinator.require_leader()  # another server's list may lack a sandbox that was just created
    # A create outlasts a caller who hangs up, and so must the lock.
    return await context.tasks.shield(run_locked())

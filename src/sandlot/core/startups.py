"""What a sandbox runs at each start: its template's start command, and its main command."""

from collections.abc import Awaitable, Callable

from sandlot.core.context import Context
from sandlot.core.environments import Environments
from sandlot.core.records import Records
from sandlot.model.errors import Unsupported
from sandlot.model.guest import CommandStatus
from sandlot.model.sandbox import Sandbox
from sandlot.model.templates import Startup


def check_startup(startup: Startup) -> None:
    if startup != Startup():
        raise Unsupported("this server runs no main command.")


class Startups:
    # Told the sandbox, and how its main command ended. It takes the sandbox's lock.
    on_completed: Callable[[Sandbox, CommandStatus], Awaitable[None]]

    def __init__(self, context: Context, records: Records, environments: Environments) -> None:
        self._context = context

    async def launch(self, sandbox: Sandbox) -> None:
        """Returns when it is ready, or raises StepFailed. It may be cancelled."""

    def watch(self, sandbox: Sandbox) -> None:
        """For the end of the main command, of a sandbox that is running or paused."""

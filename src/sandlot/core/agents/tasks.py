"""A sandbox's tasks."""

from sandlot.core.access import Access
from sandlot.core.context import Context
from sandlot.core.credentials import Credentials
from sandlot.core.environments import Environments
from sandlot.core.records import Records


class AgentTasks:
    def __init__(
        self,
        context: Context,
        records: Records,
        access: Access,
        credentials: Credentials,
        environments: Environments,
    ) -> None:
        self._context = context

    async def open(self) -> None:
        """After recovery."""

"""Interactive interpreters that keep their state between inputs."""

from sandlot.core.access import Access
from sandlot.core.commands import Commands
from sandlot.core.context import Context
from sandlot.core.records import Records


class Repls:
    def __init__(self, context: Context, records: Records, access: Access, commands: Commands) -> None:
        self._context = context

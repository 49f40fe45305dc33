"""A sandbox's contexts, and running code in them."""

from sandlot.core.access import Access
from sandlot.core.context import Context
from sandlot.core.environments import Environments
from sandlot.core.records import Records


class Interpreter:
    def __init__(
        self, context: Context, records: Records, access: Access, environments: Environments
    ) -> None:
        self._context = context

"""Each tenant's snapshots."""

from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.core.lifecycle import Lifecycle
from sandlot.core.origins import Origin
from sandlot.core.records import Records
from sandlot.model.errors import Unsupported
from sandlot.model.identity import Caller


class Snapshots:
    def __init__(
        self, context: Context, records: Records, admission: Admission, lifecycle: Lifecycle
    ) -> None:
        self._context = context

    async def open(self) -> None:
        """After recovery."""

    async def origin(self, caller: Caller, ref: str) -> Origin:
        raise Unsupported("this server has no snapshots. Leave snapshot out.", field="snapshot")

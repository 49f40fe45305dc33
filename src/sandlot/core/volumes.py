"""Each tenant's volumes."""

from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.core.records import Records
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox
from sandlot.model.volumes import Mount


class Volumes:
    def __init__(self, context: Context, records: Records, admission: Admission) -> None:
        self._context = context

    async def open(self) -> None:
        """After recovery."""

    async def resolve(self, caller: Caller, mounts: tuple[Mount, ...]) -> tuple[Mount, ...]:
        """The mounts to record for a new sandbox."""
        return mounts

    async def attach(self, sandbox: Sandbox) -> None:
        """Mount them in a machine that has just been started or claimed."""

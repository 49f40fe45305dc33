"""The warm pools, by image and disk size."""

from sandlot.core import rules
from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.core.origins import default_disk_mb, default_limits
from sandlot.core.pool import Pool, PoolStatus
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Image


class Pools:
    def __init__(self, context: Context, admission: Admission) -> None:
        settings = context.settings
        self._base = Pool(context, admission, "base", default_disk_mb(settings), default_limits(settings))

    def start(self) -> None:
        self._base.start()

    def report(self, caller: Caller) -> list[PoolStatus]:
        rules.operator_only(caller)
        return [self._base.status()]

    def take(self, image: Image, disk_mb: int) -> str | None:
        return self._base.take(image, disk_mb)

    def give_back(self, machine: str, image: Image, disk_mb: int) -> None:
        self._base.give_back(machine, image)

    def lose(self, machine: str) -> None:
        self._base.lose(machine)

    async def drain(self) -> None:
        await self._base.drain()

"""The warm pools of a single server: one for `base`, and one for each template that asks for it."""

from uuid import UUID

from sandlot.core.context import Context
from sandlot.core.limits import default_disk_mb, default_limits
from sandlot.core.pools.pool import Pool, PoolSpec
from sandlot.core.quotas.admission import Admission
from sandlot.model import validation
from sandlot.model.identity import Caller
from sandlot.model.pools import PoolStatus
from sandlot.model.sandbox import Image, Limits

BASE_POOL_ID = UUID(int=0)


def base_pool_spec(context: Context) -> PoolSpec:
    settings, image = context.settings, context.backend.images.base
    return PoolSpec("base", image, default_disk_mb(settings), default_limits(settings), settings.pool_size)


class Pools:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._context = context
        self._admission = admission
        self._pools: dict[UUID, Pool] = {}  # by template

    def start(self) -> None:
        self._pools = {
            BASE_POOL_ID: Pool(self._context, self._admission, base_pool_spec(self._context)),
            **self._pools,
        }

    def start_as_leader(self) -> None:
        """Called once every pool is configured. Local pools fill themselves, so this does nothing."""

    def set(self, template: UUID, pool_spec: PoolSpec | None) -> None:
        if (old := self._pools.get(template)) and old.pool_spec == pool_spec:
            return
        if old:
            self._context.tasks.spawn(self._pools.pop(template).close())
        if pool_spec:
            self._pools[template] = Pool(self._context, self._admission, pool_spec)

    def status(self, template: UUID) -> PoolStatus | None:
        return self._pools[template].status() if template in self._pools else None

    def list_statuses(self, caller: Caller) -> list[PoolStatus]:
        validation.require_operator(caller)
        return [pool.status() for pool in self._pools.values()]

    def claim(self, image: Image, disk_mb: int, limits: Limits | None = None) -> str | None:
        """Take a spare that has these `limits` or can be given them. Returns None if there is none."""
        matching = self._matching_pools(image, disk_mb)
        for pool in matching:
            if machine := pool.claim():
                return machine
        (matching[-1] if matching else self._pools[BASE_POOL_ID]).misses += 1
        return None

    def release(self, machine: str, image: Image, disk_mb: int) -> None:
        if not any(pool.release(machine) for pool in self._matching_pools(image, disk_mb)):
            self._context.tasks.spawn(self._context.backend.delete(machine))

    def on_machine_exit(self, machine: str) -> None:
        for pool in self._pools.values():
            pool.on_machine_exit(machine)

    async def drain(self) -> None:
        for pool in list(self._pools.values()):
            await pool.drain()

    def _matching_pools(self, image: Image, disk_mb: int) -> list[Pool]:
        """The pools with this image and disk size.

        Spares have run nothing, so their template is irrelevant.
        """
        return [
            pool
            for pool in self._pools.values()
            if (pool.pool_spec.image.digest, pool.pool_spec.disk_mb) == (image.digest, disk_mb)
            and pool.pool_spec.image.runtime == image.runtime
        ]

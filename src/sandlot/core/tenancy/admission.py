"""The checks that a sandbox passes to come into being or to run, and a snapshot or volume to be kept."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from sandlot.core.context import Context
from sandlot.core.storage.catalog import LEAST_BYTES, stored_bytes
from sandlot.core.tenancy.quotas import Quotas
from sandlot.model.errors import QuotaExceeded, Unavailable
from sandlot.model.quota import Holding
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.stored import Stored
from sandlot.model.usage import Headroom


class Admission:
    def __init__(self, context: Context, quotas: Quotas) -> None:
        self._context = context
        self.quotas = quotas
        self._storing = context.fleet.locks("storage")  # by owner
        self._promised = 0  # bytes that copies under way will write

    async def admit(self, sandbox: Sandbox, *, new: bool = False) -> Callable[[Holding], None] | None:
        """Refuse now if the host has no room. For a new sandbox, returns the quota test to save it with.

        A quota counts a sandbox in every state, so one that exists is not tested again when it wakes.
        """
        self.check_host(resuming=sandbox.state is State.PAUSED and not sandbox.hibernated)
        return await self.quotas.gate(sandbox.owner, sandbox.spec.tier, sandbox.spec.disk_mb) if new else None

    async def foresee(self, like: Sandbox, count: int) -> None:
        """Refuse `count` more of its kind before costly work is done for them. It reserves nothing."""
        self.check_host()
        spec = like.spec
        if admit := await self.quotas.gate(like.owner, spec.tier, spec.disk_mb * count, count):
            admit(await self._context.store.holding(like.owner, spec.tier))

    async def store(self, item: Stored, write: Callable[[], Awaitable[None]]) -> None:
        """Write the record of a snapshot or a volume if it fits the quota, with no other between."""
        most = (await self.quotas.for_storage(item.owner)).storage_mb
        async with self._storing.hold(item.owner):
            used = await stored_bytes(self._context, item.owner, but=item.id, latest=True) / 2**30
            needed = max(item.size_bytes, LEAST_BYTES) / 2**30
            if most is not None and used + needed > most / 1024:
                raise QuotaExceeded(
                    f"your snapshots and volumes take {used:.3g} of {most / 1024:.3g} GiB, and this needs "
                    f"{needed:.3g} more. Delete one, or ask the operator for a higher quota.",
                    resource="storage_gb",
                    limit=most / 1024,
                    used=used,
                )
            await write()

    def check_host(self, *, resuming: bool = False) -> None:
        """A paused sandbox already has its memory, and needs only enough disk not to be paused again."""
        settings, room = self._context.settings, self._context.backend.headroom()
        if not resuming and room.memory_percent < settings.memory_floor_percent:
            raise Unavailable(
                f"the host has only {room.memory_percent:g} % of its memory free. Try again shortly.",
                code="low_memory",
                mem_available_percent=room.memory_percent,
            )
        _need_disk(room, settings.disk_reap_mb if resuming else settings.disk_floor_mb)

    def check_disk(self, size: int = 0) -> None:
        """Before something large is written on the host: `size` bytes, if that is known."""
        least_mb = self._context.settings.disk_floor_mb + (self._promised + size >> 20)
        _need_disk(self._context.backend.headroom(), least_mb)

    @contextmanager
    def writing(self, size: int) -> Iterator[None]:
        """As `check_disk`, and others count that room as taken until the block ends."""
        self.check_disk(size)
        self._promised += size
        try:
            yield
        finally:
            self._promised -= size


def _need_disk(room: Headroom, least_mb: int) -> None:
    if room.disk_mb < least_mb:
        raise Unavailable(
            f"the host has only {room.disk_mb} MiB of disk free. Delete sandboxes, or make room.",
            code="low_disk",
            disk_available_mb=room.disk_mb,
        )

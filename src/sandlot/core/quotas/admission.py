"""Admission control: host capacity and quota checks for sandboxes, snapshots and volumes."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from sandlot.core.context import Context
from sandlot.core.quotas.quotas import Quotas
from sandlot.core.storage.catalog import MIN_COUNTED_BYTES, stored_bytes
from sandlot.model.errors import QuotaExceeded, Unavailable
from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.stored import StoredResource
from sandlot.model.usage import Headroom


class Admission:
    def __init__(self, context: Context, quotas: Quotas) -> None:
        self._context = context
        self.quotas = quotas
        self._storage_locks = context.coordinator.locks("storage")  # by owner
        self._reserved_bytes = 0  # bytes that copies in progress will write

    async def admit(self, sandbox: Sandbox, *, new: bool = False) -> Callable[[TenantUsage], None] | None:
        """Check host capacity. For a new sandbox, also return the quota check to save it with.

        A quota counts sandboxes in every state, so it is not checked again on a start or resume.
        """
        self.check_host(resuming=sandbox.state is State.PAUSED and not sandbox.hibernated)
        return (
            await self.quotas.make_quota_check(sandbox.owner, sandbox.spec.tier, sandbox.spec.disk_mb)
            if new
            else None
        )

    async def precheck_quota(self, like: Sandbox, count: int) -> None:
        """Check the quota for `count` more sandboxes like this one, before costly work. Reserves nothing."""
        self.check_host()
        spec = like.spec
        if admit := await self.quotas.make_quota_check(like.owner, spec.tier, spec.disk_mb * count, count):
            admit(await self._context.store.tenant_usage(like.owner, spec.tier))

    async def admit_storage(self, item: StoredResource, write: Callable[[], Awaitable[None]]) -> None:
        """Write a snapshot's or volume's record if it fits the quota. The check and write share a lock."""
        maximum = (await self.quotas.for_storage(item.owner)).storage_mb
        async with self._storage_locks.hold(item.owner):
            used = await stored_bytes(self._context, item.owner, exclude_id=item.id, latest=True) / 2**30
            needed = max(item.size_bytes, MIN_COUNTED_BYTES) / 2**30
            if maximum is not None and used + needed > maximum / 1024:
                raise QuotaExceeded(
                    f"your snapshots and volumes take {used:.3g} of {maximum / 1024:.3g} GiB, and this needs "
                    f"{needed:.3g} more. Delete one, or ask the operator for a higher quota.",
                    resource="storage_gb",
                    limit=maximum / 1024,
                    used=used,
                )
            await write()

    def check_host(self, *, resuming: bool = False) -> None:
        """Refuse if the host is low on memory or disk space.

        A `resuming` sandbox already has its memory, and needs only enough disk not to be paused again.
        """
        settings, headroom = self._context.settings, self._context.backend.headroom()
        if not resuming and headroom.memory_percent < settings.memory_floor_percent:
            raise Unavailable(
                f"the host has only {headroom.memory_percent:g} % of its memory free. Try again shortly.",
                code="low_memory",
                mem_available_percent=headroom.memory_percent,
            )
        _require_free_disk(headroom, settings.disk_reap_mb if resuming else settings.disk_floor_mb)

    def check_disk(self, size: int = 0) -> None:
        """Check free space before a large write on the host, of `size` bytes if that is known."""
        min_free_mb = self._context.settings.disk_floor_mb + (self._reserved_bytes + size >> 20)
        _require_free_disk(self._context.backend.headroom(), min_free_mb)

    @contextmanager
    def reserve_disk(self, size: int) -> Iterator[None]:
        """Like `check_disk`, and reserve the space until the block ends."""
        self.check_disk(size)
        self._reserved_bytes += size
        try:
            yield
        finally:
            self._reserved_bytes -= size


def _require_free_disk(headroom: Headroom, min_free_mb: int) -> None:
    if headroom.disk_mb < min_free_mb:
        raise Unavailable(
            f"the host has only {headroom.disk_mb} MiB of disk free. Delete sandboxes, or make room.",
            code="low_disk",
            disk_available_mb=headroom.disk_mb,
        )

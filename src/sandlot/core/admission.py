"""The one check that a sandbox passes to come into being or to run."""

from collections.abc import Callable

from sandlot.core.context import Context
from sandlot.core.quotas import Quotas
from sandlot.model.errors import Unavailable
from sandlot.model.quota import Holding
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.usage import Headroom


class Admission:
    def __init__(self, context: Context, quotas: Quotas) -> None:
        self._context = context
        self._quotas = quotas

    async def admit(self, sandbox: Sandbox, *, new: bool = False) -> Callable[[Holding], None] | None:
        """Refuse now if the host has no room. For a new sandbox, returns the quota test to save it with.

        A quota counts a sandbox in every state, so one that exists is not tested again when it wakes.
        """
        self.check_host(resuming=sandbox.state is State.PAUSED)
        return (
            await self._quotas.gate(sandbox.owner, sandbox.spec.tier, sandbox.spec.disk_mb) if new else None
        )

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

    def check_disk(self) -> None:
        """Before something large is written on the host."""
        _need_disk(self._context.backend.headroom(), self._context.settings.disk_floor_mb)


def _need_disk(room: Headroom, least_mb: int) -> None:
    if room.disk_mb < least_mb:
        raise Unavailable(
            f"the host has only {room.disk_mb} MiB of disk free. Delete sandboxes, or make room.",
            code="low_disk",
            disk_available_mb=room.disk_mb,
        )

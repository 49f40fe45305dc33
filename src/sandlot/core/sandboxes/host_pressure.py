"""Protects the host when it runs low on memory or disk space."""

import asyncio
import logging
from contextlib import suppress
from uuid import UUID

from sandlot.core.context import Context
from sandlot.core.pools.local_pools import Pools
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.model.errors import NotFound, SandlotError
from sandlot.model.events import SYSTEM
from sandlot.model.sandbox import Diagnostic, Sandbox, SandboxQuery, State

log = logging.getLogger(__name__)

_POLL_INTERVAL = 1  # second
_RECHECK_DELAY = 5  # seconds before an inconclusive disk check is repeated
_FULL_MB = 64  # with less than this free, a write may have failed
_LIVE_STATES = State.RUNNING, State.PAUSED
_MAX_FILL_RATE = 2000  # MiB per second; the disk is polled before this rate could use up its margin

_MEMORY_PRESSURE = Diagnostic(
    "memory_pressure",
    "The host ran low on memory, and this sandbox had been idle the longest.",
    "Start it again when the host has room; its files are intact.",
)
_DISK_PRESSURE = Diagnostic(
    "disk_pressure",
    "The host's disk was nearly full, so the sandbox was paused before a write could be lost.",
    "Resume it when the host has room.",
)
_DISK_ERROR = Diagnostic(
    "disk_error",
    "The host could not write to the sandbox's disk or a volume, most likely because its own was full.",
    "Start it again. What its programs had written and not synced may be missing.",
)


class HostPressure:
    def __init__(self, context: Context, records: SandboxRecords, lifecycle: Lifecycle, pools: Pools) -> None:
        self._context = context
        self._records = records
        self._lifecycle = lifecycle
        self._pools = pools
        self._disks_need_check, self._checking = True, False

    async def relieve_memory(self) -> float:
        """Stop the longest-idle sandbox, one per poll.

        Busy ones are stopped only below half the threshold.
        """
        free, threshold = (
            self._context.backend.headroom().memory_percent,
            self._context.settings.memory_reap_percent,
        )
        if free >= threshold:
            return _POLL_INTERVAL
        await self._pools.drain()
        live = [
            self._records.activity.with_local_activity(each)
            for each in await self._find_by_state(*_LIVE_STATES)
            if not each.hibernated
        ]
        candidates = [each for each in live if not self._in_use(each)] or (
            live if free < threshold / 2 else []
        )

        async def stop(sandbox: Sandbox) -> None:
            if sandbox.state in _LIVE_STATES:
                log.warning("%g %% of memory is free: stopping %s", free, sandbox.id)
                await self._lifecycle.stop(sandbox, SYSTEM, "memory_pressure", _MEMORY_PRESSURE)

        if candidates:
            await self._records.change_each([min(candidates, key=lambda each: each.active_at)], stop)
        return _POLL_INTERVAL

    async def relieve_disk(self) -> float:
        """Pause every sandbox if space is low. Disks are sparse, so writes could otherwise fail silently."""

        async def pause(sandbox: Sandbox) -> None:
            if sandbox.state is State.RUNNING:
                log.warning("the disk is nearly full: pausing %s", sandbox.id)
                await self._lifecycle.pause(sandbox, SYSTEM, "disk_pressure", _DISK_PRESSURE)

        free_mb, min_free_mb = self._free_mb(), self._context.settings.disk_reap_mb
        if free_mb < min_free_mb:
            await self._records.change_each(running := await self._find_by_state(State.RUNNING), pause)
            await self._pools.drain()
            await self._flush(running, min_free_mb // 2)  # while there is still room for their writes
        if free_mb < max(min_free_mb, _FULL_MB):
            self._disks_need_check = True
            return _POLL_INTERVAL
        if self._disks_need_check and not self._checking:
            self._disks_need_check, self._checking = False, True
            self._context.tasks.spawn(self._check_disks(), cancel_on_shutdown=True)
        return min(max((free_mb - min_free_mb) / _MAX_FILL_RATE, _POLL_INTERVAL / 10), _POLL_INTERVAL)

    def _free_mb(self) -> int:
        return self._context.backend.headroom().disk_mb

    async def _check_disks(self) -> None:
        """Look for failed writes once space is free again.

        Also runs at startup, because the disk may have been full while no server was running.
        """
        try:
            creating = await self._find_by_state(State.CREATING)  # last, because each create is awaited
            for sandboxes in await self._find_by_state(*_LIVE_STATES), creating:
                await self._flush(sandboxes, _FULL_MB)
            if self._disks_need_check:
                await asyncio.sleep(_RECHECK_DELAY)
        finally:
            self._checking = False

    async def _flush(self, sandboxes: list[Sandbox], min_free_mb: int) -> None:
        """Flush the disks, then stop all sandboxes with a failed write together.

        A volume can be repaired only when no sandbox has it mounted.
        """
        failed: dict[UUID, Sandbox] = {}

        async def flush(sandbox: Sandbox) -> None:
            volumes = [mount.volume for mount in sandbox.spec.mounts if mount.volume]
            if sandbox.state in _LIVE_STATES and not await self._context.backend.flush(
                sandbox.machine, volumes
            ):
                failed[sandbox.id] = sandbox

        async def stop(sandbox: Sandbox) -> None:
            if sandbox.state in _LIVE_STATES and sandbox.started_at == failed[sandbox.id].started_at:
                log.warning("the host failed a write to the disk of %s: stopping it", sandbox.id)
                await self._lifecycle.stop(sandbox, SYSTEM, "disk_error", _DISK_ERROR)

        for sandbox in sandboxes:
            if self._free_mb() < min_free_mb:
                self._disks_need_check = True
                break
            try:
                with suppress(NotFound):
                    await self._records.change(sandbox.id, flush)
            except SandlotError as error:
                log.error("could not check the disk of %s, and will try again: %s", sandbox.id, error)
                self._disks_need_check = True
        await self._records.change_each(failed.values(), stop)
        self._disks_need_check |= bool(failed)  # a stop may have failed, or raced with a start

    async def _find_by_state(self, *states: State) -> list[Sandbox]:
        return await self._context.store.find(SandboxQuery(states=frozenset(states)))

    def _in_use(self, sandbox: Sandbox) -> bool:
        kept_alive = (sandbox.clocks.keepalive_until or 0) > self._context.now()
        return kept_alive or self._records.activity.is_held(sandbox.id)

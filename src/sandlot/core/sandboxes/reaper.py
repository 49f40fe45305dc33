"""Acts on expired timers. It sleeps until the next one is due, and reads only due sandboxes."""

import asyncio
import math
from contextlib import suppress
from uuid import UUID

from sandlot.coordination.interface import ReplicaUnreachable
from sandlot.core.context import Context
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes import deadlines
from sandlot.core.sandboxes.deadlines import ExpiryAction
from sandlot.core.sandboxes.hibernation import Hibernation
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.model.errors import NotFound
from sandlot.model.events import SYSTEM
from sandlot.model.sandbox import Diagnostic, Sandbox

MAX_SLEEP = 30  # seconds; a fallback in case a step fails or the system clock jumps
_MAX_CONCURRENT = 64  # with replicas, to limit the load on the shared store
_RETRY_DELAY = 1  # seconds, when another replica could not report a sandbox's activity

_IDLE = Diagnostic(
    "idle",
    "The sandbox was stopped for being idle.",
    "Start it again, or raise auto_stop_minutes or set auto_resume.",
)
_TTL = Diagnostic(
    "ttl", "The sandbox was paused at its soft deadline.", "Resume or refresh it, or raise ttl_seconds."
)


class Reaper:
    def __init__(self, context: Context, records: SandboxRecords, lifecycle: Lifecycle) -> None:
        self._context = context
        self._records = records
        self._lifecycle = lifecycle
        self._hibernation = Hibernation(context, records, lifecycle)
        self._handling: set[UUID] = set()
        self._attempted_at: dict[UUID, float] = {}  # the last attempt for each sandbox that is still due

    async def reap_due(self) -> float:
        """Handle each due sandbox in its own task, so that a slow stop delays no other."""
        self._records.next_reap_at = math.inf
        now = self._context.now()
        due, following = await self._context.store.find_due(now)
        waiting = [id for id in due if id not in self._handling]
        if self._context.coordinator.replicated:  # each finished task wakes the reaper again
            self._attempted_at = {id: self._attempted_at.get(id, 0) for id in due}
            waiting.sort(
                key=self._attempted_at.__getitem__
            )  # so that repeated failures do not starve the rest
            del waiting[max(_MAX_CONCURRENT - len(self._handling), 0) :]
            self._attempted_at |= dict.fromkeys(waiting, now)
        for id in waiting:
            self._handling.add(id)
            self._context.tasks.spawn(self._handle(id))
        self._records.next_reap_at = min(following or math.inf, now + MAX_SLEEP)
        return self._records.next_reap_at - now + 0.001  # a timer may fire a little early

    async def _handle(self, id: UUID) -> None:
        try:
            with suppress(NotFound):
                sandbox = await self._context.store.get(id)
                to_delete = (
                    sandbox is not None
                    and deadlines.due_action(sandbox, self._context.now()) is ExpiryAction.DELETE
                )
                await self._records.change(id, self._expire, urgent=to_delete)
        except ReplicaUnreachable:
            await asyncio.sleep(_RETRY_DELAY)
        finally:
            self._handling.discard(id)
        self._records.wake_reaper.set()  # another of its timers may have expired meanwhile

    async def _expire(self, sandbox: Sandbox) -> None:
        """Check the timers again under the lock, so that a renewal that came first wins."""
        now = self._context.now()
        if deadlines.due_action(sandbox, now) is ExpiryAction.STOP:
            sandbox = await self._records.activity.with_cluster_activity(sandbox)
        match deadlines.due_action(sandbox, now):
            case ExpiryAction.DELETE:
                await self._lifecycle.delete(sandbox, SYSTEM, "deadline")
            case ExpiryAction.STOP:
                await self._lifecycle.stop(sandbox, SYSTEM, "idle", _IDLE)
            case ExpiryAction.PAUSE:
                await self._lifecycle.pause(sandbox, SYSTEM, "ttl", _TTL)
            case ExpiryAction.HIBERNATE:
                await self._hibernation.hibernate_when_due(sandbox)
            case _:  # it was used after `due_at` was computed
                await self._records.save(sandbox)

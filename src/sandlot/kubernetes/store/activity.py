"""Writes each sandbox's last activity time: rarely, at a limited rate, and before its idle timeout."""

import asyncio
import heapq
import logging
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from uuid import UUID

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import PVC, Object, ObjectNotFound, labels_of
from sandlot.kubernetes.store import sandbox_codec
from sandlot.kubernetes.store.outbox import Outbox
from sandlot.kubernetes.store.sandbox_index import SandboxIndex
from sandlot.model.errors import SandlotError
from sandlot.model.sandbox import Sandbox

log = logging.getLogger(__name__)

_MAX_LAG = 60  # seconds by which the stored time may lag, if the rate limit allows
_URGENT_WINDOW = 15  # seconds before an idle timeout in which the rate limit is ignored
_FLUSH_TIMEOUT = 3  # seconds to spend on pending writes at shutdown


class ActivityWriter:
    def __init__(self, cluster: Cluster, index: SandboxIndex, outbox: Outbox, rate: int) -> None:
        self._cluster = cluster
        self._index = index
        self._outbox = outbox
        self._rate = rate
        self._unwritten: dict[UUID, float] = {}
        self._touched = asyncio.Event()

    def touch(self, activity: Mapping[UUID, float]) -> None:
        for id, at in activity.items():
            self._unwritten[id] = max(at, self._unwritten.get(id, 0))
        self._touched.set()

    def with_pending_activity(self, sandbox: Sandbox) -> Sandbox:
        return sandbox_codec.with_activity(sandbox, self._unwritten.get(sandbox.id, 0))

    async def run(self) -> None:
        while True:
            if not self._unwritten:
                self._touched.clear()
                await self._touched.wait()
            await asyncio.gather(asyncio.sleep(1), *map(self._write, self._select_writes(time.time())))

    async def close(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_TIMEOUT):
                await asyncio.gather(*map(self._write, list(self._unwritten)))

    def _select_writes(self, now: float) -> list[UUID]:
        """Choose the writes for this second: the sandboxes that are closest to their idle timeout."""
        candidates = []
        for id, at in list(self._unwritten.items()):
            if not (entry := self._index.get(id)) or entry.recorded.active_at >= at:
                del self._unwritten[id]
                continue
            written, limit = entry.recorded.active_at, entry.recorded.clocks.idle_seconds or math.inf
            if not 0 <= now - written < min(limit / 4, _MAX_LAG):
                candidates.append((written + limit, written, id))
        urgent = sum(stop < now + _URGENT_WINDOW for stop, _, _ in candidates)
        return [id for _, _, id in heapq.nsmallest(max(self._rate, urgent), candidates)]

    async def _write(self, id: UUID) -> None:
        at = self._unwritten.get(id, 0)

        def mark(claim: Object) -> Object | None:
            if labels_of(claim).get(metadata_keys.ID) != str(id) or sandbox_codec.active_at(claim) >= at:
                return None
            sandbox_codec.set_active_at(claim, at)
            return self._outbox.prepare_write(claim)

        try:
            if entry := self._index.get(id):
                await self._cluster.update(PVC, claims.claim_name(entry.recorded.machine), mark)
        except ObjectNotFound:
            pass
        except SandlotError as error:
            log.warning("could not store the activity time of %s: %s", id, error)

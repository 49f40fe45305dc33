"""The event log. Every append is a compare-and-swap on one object, so all replicas see the same ids."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.connection import ClusterUnreachable, WriteOutcomeUnknown, backoff
from sandlot.kubernetes.client.objects import (
    CONFIG_MAP,
    AlreadyExists,
    Object,
    ObjectNotFound,
    VersionConflict,
    uid_of,
)
from sandlot.kubernetes.store.batching import Batcher
from sandlot.kubernetes.store.event_cache import EventBatch, EventCache, LogEntry, make_batches
from sandlot.kubernetes.store.event_segments import FULL_ROLE, HEAD_NAME, HEAD_ROLE, Segment, segment_name
from sandlot.model.errors import SandlotError, SetupError
from sandlot.model.events import Event
from sandlot.settings.cluster import ClusterSettings

log = logging.getLogger(__name__)

_AVERAGE_EVENT_BYTES = 1024  # the size limit allows this much per event
_MAX_HEAD_BYTES = 256 << 10  # above this, the head accepts no further batch


class EventLog:
    def __init__(
        self, cluster: Cluster, settings: ClusterSettings, on_events: Callable[[Sequence[Event], bool], None]
    ) -> None:
        """`on_events` receives events as they become readable, and whether this replica wrote them."""
        self.event_cache = EventCache()
        self._cluster = cluster
        self._max_events = settings.cluster_max_events
        self._timeout = settings.cluster_timeout
        self._on_events = on_events
        self._head_cache = cluster.cache(CONFIG_MAP, metadata_keys.role_selector(HEAD_ROLE))
        self._synced_head: Object | None = None  # the head that `event_cache` is synced to
        self._head = Segment(1)
        self._segment_starts: set[int] = set()  # first ids of the segments that may exist
        self._read_lock = asyncio.Lock()
        self._write_lock = asyncio.Lock()
        self._own_batch_ids: set[str] = set()
        self._appends = Batcher(self._append)
        self._refreshes: Batcher[None] = Batcher(self._refresh)

    async def open(self) -> None:
        await self._head_cache.ensure_synced()
        await self._sync()

    async def close(self) -> None:
        await self._appends.close()
        await self._refreshes.close()

    async def follow(self) -> None:
        while True:
            await self._head_cache.wait_for(HEAD_NAME, lambda head: head and head is not self._synced_head)
            try:
                await self._sync()
            except SandlotError as error:
                log.warning("could not read the event log: %s", error)
                await asyncio.sleep(2)

    def make_batches(self, events: Sequence[Event], mark: str | None = None) -> list[EventBatch]:
        return make_batches(events, self.event_cache.last_id, mark)

    def contains(self, batch: EventBatch) -> bool:
        """Whether the batch is in the log, or is old enough to have been trimmed from it."""
        return batch.mark in self.event_cache.batch_ids or batch.after < self.event_cache.floor

    async def append(
        self, own: Sequence[EventBatch], unsent: Sequence[EventBatch] = (), claims_version: int = 0
    ) -> None:
        """Append batches. `unsent` are from an earlier write, and may already be in the log."""
        marks = {batch.mark for batch in own}
        self._own_batch_ids |= marks
        try:
            await self._appends.submit(([*unsent, *own], claims_version))
        finally:
            self._own_batch_ids -= marks

    async def claims_version(self) -> int:
        """Return a version at least as new as every PVC write that any replica has acknowledged."""
        await self._refreshes.submit(None)
        return self._head.claims_version

    async def trim(self, before: float, keep: int) -> None:
        async def raise_floor(head: Segment) -> bool:
            floor = self.event_cache.retention_floor(
                before, min(keep, self._max_events), self._max_events * _AVERAGE_EVENT_BYTES
            )
            if floor <= head.floor:
                return False
            head.floor = floor
            if floor >= head.last:
                head.roll_over()
            return True

        await self._update_head(raise_floor)
        await self._delete_dropped()

    async def _refresh(self, _: list[None]) -> None:
        await self._cluster.get(CONFIG_MAP, HEAD_NAME)
        await self._sync()

    async def _append(self, requests: list[tuple[list[EventBatch], int]]) -> None:
        waiting = {batch.mark: batch for batches, _ in requests for batch in batches}
        version, first = max(version for _, version in requests), self._head.first
        while await self._update_head(partial(self._add_batches, waiting, version)):
            pass
        if self._head.first != first:
            with suppress(ClusterUnreachable):  # a later call will delete them
                await self._delete_dropped()

    async def _add_batches(self, waiting: dict[str, EventBatch], version: int, head: Segment) -> bool:
        for mark, batch in list(waiting.items()):
            if mark in self.event_cache.batch_ids or (
                mark not in self._own_batch_ids and self.contains(batch)
            ):
                del waiting[mark]
        if not waiting and version <= head.claims_version:
            return False
        head.claims_version = max(head.claims_version, version)
        if waiting and head.is_full:
            with suppress(AlreadyExists):
                await self._cluster.create(CONFIG_MAP, head.to_full_object())
            head.roll_over()
            head.floor = self.event_cache.retention_floor(
                0, self._max_events, self._max_events * _AVERAGE_EVENT_BYTES
            )
        for batch in waiting.values():
            head.lines += batch.to_lines(head.last + 1)
            if sum(map(len, head.lines)) > _MAX_HEAD_BYTES:
                break
        return True

    async def _update_head(self, change: Callable[[Segment], Awaitable[bool]]) -> bool:
        """Apply `change` to the head and write it, unless `change` returns False.

        When `change` runs, `event_cache` is synced to that head.
        """
        async with self._write_lock:
            deadline, failures = time.monotonic() + self._timeout, 0
            while time.monotonic() < deadline:
                await self._sync()
                old, head = self._synced_head, replace(self._head, lines=list(self._head.lines))
                if not await change(head):
                    return False
                # On the retry, `change` sees in the event cache whether the write took effect.
                try:
                    await self._cluster.replace(CONFIG_MAP, head.to_head_object(old))
                except (
                    VersionConflict,
                    ObjectNotFound,
                    WriteOutcomeUnknown,
                ):
                    await asyncio.sleep(backoff(failures, 0.1) if failures else 0)
                    failures += 1
                    if self._head_cache.get(HEAD_NAME) is old:
                        await self._cluster.get(CONFIG_MAP, HEAD_NAME)
                else:
                    await self._sync()
                    return True
        raise ClusterUnreachable("too many replicas are writing events. Try again shortly.")

    async def _sync(self) -> None:
        """Sync `event_cache` to the cached head."""
        async with self._read_lock:
            while not (obj := self._head_cache.get(HEAD_NAME)):
                await self._create_head()
            if obj is self._synced_head:
                return
            try:
                await self._sync_to_head(obj)
            except (ValueError, LookupError, TypeError):
                advice = "Restore them, or delete them to begin a new log."
                raise SetupError(
                    f"the ConfigMaps named {HEAD_NAME}* hold a damaged event. {advice}"
                ) from None

    async def _sync_to_head(self, obj: Object) -> None:
        head = Segment.from_object(obj)
        known = (
            self._synced_head
            and uid_of(self._synced_head) == uid_of(obj)
            and head.last >= self.event_cache.last_id
        )
        if not known:  # the first sync, or the cluster was restored from a backup
            self.event_cache, self._synced_head = EventCache(), None
        self.event_cache.drop_through(head.floor)
        segments = await self._missed_segments(head) if known else await self._full_segments()
        lines = [line for segment in (*segments, head) for line in self._ingest_segment(segment, head)]
        self._synced_head, self._head = obj, head
        if known:
            self._notify_listener(lines)

    async def _create_head(self) -> None:
        last = max([self.event_cache.last_id, *(each.last for each in await self._full_segments())])
        try:
            await self._cluster.create(CONFIG_MAP, Segment(last + 1).to_head_object())
        except AlreadyExists:
            if await self._cluster.get(CONFIG_MAP, HEAD_NAME) and not self._head_cache.get(HEAD_NAME):
                raise SetupError(
                    f"the ConfigMap {HEAD_NAME} lacks its labels. Restore them, or delete it."
                ) from None

    async def _missed_segments(self, head: Segment) -> list[Segment]:
        """Return the segments that filled up since the last sync."""
        segments: list[Segment] = []
        first, last = self._head.first, self.event_cache.last_id
        while last + 1 < head.first:
            if not (obj := await self._cluster.get(CONFIG_MAP, segment_name(first))):
                return await self._full_segments()
            segments.append(Segment.from_object(obj))
            first, last = segments[-1].last + 1, max(last, segments[-1].last)
        return segments

    async def _full_segments(self) -> list[Segment]:
        listed = await self._cluster.list(CONFIG_MAP, metadata_keys.role_selector(FULL_ROLE))
        return sorted(map(Segment.from_object, listed), key=lambda segment: segment.first)

    def _ingest_segment(self, segment: Segment, head: Segment) -> list[LogEntry]:
        if segment is not head and segment.first >= head.first:  # it filled after this head was read
            return []
        self._segment_starts.add(segment.first)
        return [
            self.event_cache.add(text)
            for text in segment.lines[max(self.event_cache.last_id + 1 - segment.first, 0) :]
        ]

    def _notify_listener(self, lines: list[LogEntry]) -> None:
        for own in True, False:
            if events := [line.to_event() for line in lines if (line.batch in self._own_batch_ids) is own]:
                try:
                    self._on_events(events, own)
                except Exception:
                    log.exception("an event listener failed")

    async def _delete_dropped(self) -> None:
        for first, following in pairwise(sorted(self._segment_starts)):
            if following - 1 > self.event_cache.floor:
                break
            await self._cluster.delete(CONFIG_MAP, segment_name(first))
            self._segment_starts.discard(first)

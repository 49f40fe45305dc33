"""The store on Kubernetes. docs/concepts/kubernetes-store.md describes the format and the design."""

import asyncio
import contextvars
import logging
import secrets
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from uuid import UUID

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.connection import ClusterUnreachable
from sandlot.kubernetes.client.objects import (
    POD,
    PVC,
    Object,
    ObjectNotFound,
    annotations_of,
    is_terminating,
    labels_of,
    name_of,
    resource_version_of,
    uid_of,
)
from sandlot.kubernetes.store import sandbox_codec
from sandlot.kubernetes.store.activity import ActivityWriter
from sandlot.kubernetes.store.admission import Admission, QuotaCheck
from sandlot.kubernetes.store.documents import DocumentStore, KubernetesCollection
from sandlot.kubernetes.store.event_log import EventLog
from sandlot.kubernetes.store.outbox import Outbox
from sandlot.kubernetes.store.reconciler import Reconciler
from sandlot.kubernetes.store.sandbox_cache import SandboxCache
from sandlot.kubernetes.store.sandbox_index import Footprint, IndexEntry
from sandlot.model.errors import NotFound, SandlotError, SetupError
from sandlot.model.events import SYSTEM, Event, EventQuery
from sandlot.model.identity import Owner
from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Sandbox, SandboxQuery, State, Tier
from sandlot.settings.schema import Settings
from sandlot.store.interface import Collection, Store

log = logging.getLogger(__name__)

T = TypeVar("T")

_POD_LAG = 5  # seconds after a change in which the Pod watch may lag behind the PVC watch


class KubernetesStore(Store):
    """The caller owns `cluster` and must close it."""

    def __init__(self, cluster: Cluster, settings: Settings) -> None:
        if not settings.secret_key:
            raise SetupError(
                "records in a cluster are encrypted with secret_key. Set the same key on every replica."
            )
        writer = secrets.token_urlsafe(6)
        self._cluster = cluster
        self._settings = settings
        self._claims = cluster.cache(PVC)
        self._codec = sandbox_codec.SandboxCodec(settings.secret_key.get_secret_value())
        self._log = EventLog(cluster, settings, self._notify_events)
        self._outbox = Outbox(self._log, writer)
        self._sandbox_cache = SandboxCache(cluster, self._codec, writer, self._notify_change)
        self._index = self._sandbox_cache.index
        self._admission = Admission(cluster, self._index, self._catch_up, settings.cluster_timeout)
        self._activity = ActivityWriter(cluster, self._index, self._outbox, settings.cluster_activity_rate)
        self._documents = DocumentStore(
            cluster, self._outbox, settings.cluster_max_output_mb << 20, self._spawn
        )
        self._tasks: set[asyncio.Task[None]] = set()
        self._unsubscribes = [self._sandbox_cache.close]

    async def open(self) -> None:
        await self._sandbox_cache.open()
        await self._log.open()
        self._unsubscribes += [self._admission.open(), *await self._documents.open()]
        watched_annotations = metadata_keys.INTENT, metadata_keys.OUTBOX, metadata_keys.REMOVED
        for work in (
            self._log.follow(),
            self._activity.run(),
            Reconciler(self._claims, self._reconcile, watched_annotations).run(),
        ):
            self._spawn(work)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._activity.close()
        await self._log.close()
        for unsubscribe in self._unsubscribes:
            unsubscribe()

    def collection(self, kind: str, schema: type[T]) -> Collection[T]:
        return KubernetesCollection(self._documents, kind, schema)

    async def get(self, id: UUID) -> Sandbox | None:
        return await self._read_observed(lambda: self._sandbox_cache.get(id))

    async def read_consistent(self, id: UUID) -> Sandbox | None:
        if entry := self._index.get(id):
            await self._cluster.get(PVC, claims.claim_name(entry.recorded.machine))
        if not self._sandbox_cache.get(id):
            await self._catch_up()
        return (
            self._activity.with_pending_activity(entry.recorded)
            if (entry := self._sandbox_cache.get(id))
            else None
        )

    async def by_name(self, owner: Owner, name: str) -> Sandbox | None:
        return await self._read_observed(lambda: self._index.by_name(owner, name))

    async def by_idempotency_key(self, owner: Owner, key: str) -> Sandbox | None:
        return await self._read_observed(lambda: self._index.by_idempotency_key(owner, key))

    async def by_machine(self, machine: str) -> Sandbox | None:
        return await self._read_observed(lambda: self._index.by_machine(machine))

    async def find(self, query: SandboxQuery) -> list[Sandbox]:
        return [self._activity.with_pending_activity(sandbox) for sandbox in self._index.find(query)]

    async def find_due(self, now: float) -> tuple[list[UUID], float | None]:
        return self._index.find_due(now)

    async def tenant_usage(self, owner: Owner, tier: Tier) -> TenantUsage:
        return self._index.tenant_usage(owner, tier)

    async def count_by_state(self) -> dict[State, int]:
        return self._index.count_by_state()

    async def save(self, sandbox: Sandbox, events: Sequence[Event] = (), admit: QuotaCheck = None) -> None:
        annotations, batches = self._codec.encode(sandbox), self._log.make_batches(events)
        wants, entry = Footprint.from_sandbox(sandbox), self._sandbox_cache.get(sandbox.id)
        name = claims.claim_name(sandbox.machine)

        def write(claim: Object) -> Object:
            self._outbox.prepare_write(claim, batches)
            sandbox_codec.set_record(claim, sandbox, annotations)
            return claim

        def rewrite(claim: Object) -> Object:
            if labels_of(claim).get(metadata_keys.ID) != str(sandbox.id):
                raise ObjectNotFound(name)
            return write(claim)

        if (last := self._sandbox_cache.tombstones.get(sandbox.machine)) and last.id == sandbox.id:
            raise _claim_deleted_error()
        if admit or not entry or wants.exceeds(entry.footprint):
            written = await self._admission.admit(wants, admit, self._new_claim(sandbox), write)
        else:
            try:
                written = await self._cluster.update(PVC, name, rewrite)
            except ObjectNotFound:
                raise _claim_deleted_error() from None
        await self._outbox.flush(written, batches, resource_version_of(written))

    async def remove(self, id: UUID, events: Sequence[Event] = ()) -> None:
        """Remove a record. This deletes the disk too, because the PVC holds the record."""
        if not self._sandbox_cache.get(id):
            await self._catch_up()
        entry = self._sandbox_cache.get(id)
        last = entry.recorded if entry else self._sandbox_cache.last_record(id)
        batches = self._log.make_batches(events, _deletion_batch_id(last) if last else None)

        def erase(claim: Object) -> Object:
            if labels_of(claim).get(metadata_keys.ID) != str(id):
                raise ObjectNotFound(name_of(claim))
            self._outbox.prepare_write(claim, batches)
            sandbox_codec.remove_record(claim)
            claim["metadata"]["annotations"][metadata_keys.REMOVED] = "true"
            return claim

        with suppress(ObjectNotFound):
            if entry:
                written = await self._cluster.update(PVC, claims.claim_name(entry.recorded.machine), erase)
                with suppress(ClusterUnreachable):  # on failure, the reconciler finishes later
                    if await self._outbox.flush(written, batches, resource_version_of(written)):
                        await self._cluster.delete(PVC, name_of(written), uid=uid_of(written))
                return
        await self._log.append(batches)

    async def touch(self, activity: Mapping[UUID, float]) -> None:
        self._activity.touch(activity)

    async def append(self, events: Sequence[Event]) -> None:
        await self._log.append(self._log.make_batches(events))

    async def events(self, query: EventQuery) -> list[Event]:
        return self._log.event_cache.find(query)

    async def trim_events(self, before: float, keep: int) -> None:
        await self._log.trim(before, keep)

    def _new_claim(self, sandbox: Sandbox) -> Object | None:
        """Return the PVC to create, or None if the machine has one or was a spare that has been deleted."""
        if (
            self._claims.get(claims.claim_name(sandbox.machine))
            or sandbox.machine in self._sandbox_cache.tombstones
        ):
            return None
        return claims.manifest(sandbox.machine, sandbox.spec.disk_mb, self._settings)

    async def _read_observed(self, lookup: Callable[[], IndexEntry | None]) -> Sandbox | None:
        if not (entry := lookup()):
            await self._catch_up()
            entry = lookup()
        if (
            entry
            and entry.observed.state is not entry.recorded.state
            and time.time() - entry.recorded.updated_at < _POD_LAG
        ):
            await self._cluster.get(POD, claims.claim_name(entry.recorded.machine))
            entry = lookup()
        return self._activity.with_pending_activity(entry.observed) if entry else None

    async def _catch_up(self) -> None:
        """Wait until the index has every record that any replica has acknowledged. This costs one request."""
        version = await self._log.claims_version()
        try:
            async with asyncio.timeout(self._settings.cluster_timeout):
                await self._claims.wait_for_version(version)
        except TimeoutError:
            raise ClusterUnreachable("this replica is behind the cluster. Try again shortly.") from None

    async def _reconcile(self, name: str, age: float) -> bool:
        if not (claim := self._claims.get(name)):
            if last := self._sandbox_cache.tombstones.get(name.removeprefix(claims.claim_name(""))):
                event_data = {
                    "reason": "claim_deleted",
                    "freed_bytes": 0,
                    "external_user_id": last.external.user_id,
                }
                event = Event("sandbox.deleted", time.time(), last.owner, SYSTEM, last.id, data=event_data)
                await self._log.append((), self._log.make_batches([event], _deletion_batch_id(last)))
            return False
        metadata_keys.check_format(claim)
        if not await self._outbox.flush(claim):
            return True
        if metadata_keys.REMOVED in annotations_of(claim) and not is_terminating(claim):
            await self._cluster.delete(PVC, name, uid=uid_of(claim))
        return await self._admission.reconcile(claim, age)

    def _notify_events(self, events: Sequence[Event], own: bool) -> None:
        if listener := self.on_events if own else self.on_remote_events:
            listener(events)

    def _notify_change(self, id: UUID, sandbox: Sandbox | None) -> None:
        if self.on_remote_change:
            self.on_remote_change(id, sandbox)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work, context=contextvars.Context()))
        task.add_done_callback(self._on_task_done)

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error(
                "a background task of the store failed: %s",
                error,
                exc_info=None if isinstance(error, SandlotError) else error,
            )


def _deletion_batch_id(sandbox: Sandbox) -> str:
    """Return the same id on every replica, so that a sandbox's deletion is logged exactly once."""
    return metadata_keys.digest(sandbox.machine, sandbox.id.hex)[:12]


def _claim_deleted_error() -> NotFound:
    return NotFound("the sandbox's PVC has been deleted in the cluster.", code="sandbox_not_found")

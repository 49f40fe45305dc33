"""Enforces quotas and unique names, ids, idempotency keys and spares across replicas, without a lock.

A replica first writes an *intent* on the sandbox's PVC, and waits until its watch has reached that write. It
has then seen every earlier record and intent, so of two competing creates at least one sees the other. If the
sandbox fits even with all other intents granted, the replica replaces the intent with the record. On a
conflict, the later intent backs off.

Any replica suspends an intent that stays too long. That is a write to the same PVC, so the intent's owner can
no longer commit it.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

from pydantic import TypeAdapter, ValidationError

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.connection import ClusterUnreachable
from sandlot.kubernetes.client.objects import (
    PVC,
    Object,
    ObjectNotFound,
    annotations_of,
    is_terminating,
    labels_of,
    name_of,
    resource_version_of,
)
from sandlot.kubernetes.store.sandbox_index import Footprint, SandboxIndex
from sandlot.model.errors import SandlotError
from sandlot.model.identity import Owner
from sandlot.model.quota import TenantUsage
from sandlot.store.interface import IdempotencyKeyTaken, IdTaken, MachineTaken, NameTaken

QuotaCheck = Callable[[TenantUsage], None] | None

_MAX_CONCURRENT = 16  # intents per replica, so that each is decided soon after it is written
_MAX_CONCURRENT_PER_OWNER = 8  # so that one tenant's burst does not delay the others


@dataclass(frozen=True, slots=True)
class Intent:
    rank: tuple[float, str]  # unique; the lower rank wins
    wants: Footprint
    fresh: bool  # the PVC was created for this intent, and is deleted with it
    standing: bool = True


_INTENT = TypeAdapter(Intent)


def intent_of(claim: Object | None) -> Intent | None:
    with suppress(ValidationError):
        if claim and (text := annotations_of(claim).get(metadata_keys.INTENT)):
            return _INTENT.validate_json(text)
    return None


def _set_intent(claim: Object, intent: Intent | None) -> Object:
    annotations = claim["metadata"].setdefault("annotations", {})
    annotations.pop(metadata_keys.INTENT, None)
    if intent:
        annotations[metadata_keys.INTENT] = _INTENT.dump_json(intent).decode()
    return claim


class _IntentSuspended(Exception):
    """The intent is no longer active."""


class Admission:
    def __init__(
        self, cluster: Cluster, index: SandboxIndex, catch_up: Callable[[], Awaitable[None]], timeout: float
    ) -> None:
        self._cluster = cluster
        self._cache = cluster.cache(PVC)
        self._index = index
        self._catch_up = catch_up
        self._timeout = timeout
        self._active_intents: dict[str, Intent] = {}  # in the cluster, by PVC
        self._own_intents: set[Intent] = set()  # this replica's, including those not yet written
        self._semaphore = asyncio.Semaphore(_MAX_CONCURRENT)
        self._owner_semaphores: WeakValueDictionary[Owner, asyncio.Semaphore] = WeakValueDictionary()
        self._changed = asyncio.Event()

    def open(self) -> Callable[[], None]:
        """Start tracking intents. Return a function that stops it."""
        for claim in self._cache.all():
            self._claim_changed(None, claim)
        return self._cache.subscribe(self._claim_changed)

    async def admit(
        self, wants: Footprint, admit: QuotaCheck, blank: Object | None, write: Callable[[Object], Object]
    ) -> Object:
        """Apply `write` to the machine's PVC if the sandbox fits. With `blank`, the PVC may be created."""
        async with self._owner_semaphores.setdefault(
            wants.owner, asyncio.Semaphore(_MAX_CONCURRENT_PER_OWNER)
        ):
            return await self._admit(wants, admit, blank, write)

    async def reconcile(self, claim: Object, age: float) -> bool:
        """Suspend a stale intent, and withdraw it later. Return whether to check again."""
        if not (intent := intent_of(claim)) or (is_terminating(claim) and not intent.standing):
            return False
        if intent.standing:
            await self._suspend_intent(name_of(claim), intent)
        elif age > self._timeout:
            await self._withdraw_intent(name_of(claim), intent)
        return True

    async def _admit(
        self, wants: Footprint, admit: QuotaCheck, blank: Object | None, write: Callable[[Object], Object]
    ) -> Object:
        intent = Intent((time.time(), secrets.token_urlsafe(6)), wants, fresh=False)
        name, deadline = claims.claim_name(wants.machine), time.monotonic() + self._timeout
        try:
            while True:
                await self._wait_until_fits(intent, admit, deadline)
                self._own_intents.add(intent)
                try:
                    async with self._semaphore:
                        return await self._try_commit(intent, admit, blank, write)
                except _IntentSuspended:
                    blank = None
                    await self._suspend_intent(name, intent)
                finally:
                    self._own_intents.discard(intent)
                    self._notify_waiters()
        except Exception as error:
            with suppress(SandlotError):  # on failure, the reconciler withdraws it later
                await self._withdraw_intent(name, intent)
            if isinstance(error, ObjectNotFound) and not blank:
                raise MachineTaken(wants.machine) from None
            raise

    async def _wait_until_fits(self, intent: Intent, admit: QuotaCheck, deadline: float) -> None:
        """Wait until no intent conflicts. Most rejections happen here, before anything is written."""
        while True:
            try:
                self._check_conflicts(intent.wants, admit, ())
            except (SandlotError, NameTaken):
                await self._catch_up()  # the conflicting sandbox may have just been deleted
                self._check_conflicts(intent.wants, admit, ())
            if self._fits(intent, admit, [*self._active_intents.values(), *self._own_intents]):
                return
            await self._wait(self._changed.wait(), deadline)

    async def _try_commit(
        self, intent: Intent, admit: QuotaCheck, blank: Object | None, write: Callable[[Object], Object]
    ) -> Object:
        name, wants = claims.claim_name(intent.wants.machine), intent.wants

        def write_intent(claim: Object) -> Object:
            metadata_keys.check_format(claim)
            other, holder = intent_of(claim), labels_of(claim).get(metadata_keys.ID)
            if holder is None and (is_terminating(claim) or metadata_keys.REMOVED in annotations_of(claim)):
                raise MachineTaken(wants.machine)
            if holder not in (None, str(wants.id)) or (other and other.wants.id != wants.id):
                raise MachineTaken(wants.machine)
            fresh = "uid" not in claim["metadata"] or bool(other and other.fresh)
            return _set_intent(claim, replace(intent, fresh=fresh))

        def complete(claim: Object) -> Object:
            if not (held := intent_of(claim)) or held.rank != intent.rank or not held.standing:
                raise _IntentSuspended
            if is_terminating(claim) and not claims.has_record(claim):
                raise MachineTaken(wants.machine)
            return write(_set_intent(claim, None))

        written = await self._cluster.update(PVC, name, write_intent, blank=blank)
        deadline = time.monotonic() + self._timeout
        await self._wait(self._cache.wait_for_version(resource_version_of(written)), deadline)
        while not self._fits(intent, admit, self._active_intents.values()):
            if not self._fits(
                intent, admit, [it for it in self._active_intents.values() if it.rank < intent.rank]
            ):
                raise _IntentSuspended
            await self._wait(self._changed.wait(), deadline)
        return await self._cluster.update(PVC, name, complete)

    def _fits(self, intent: Intent, admit: QuotaCheck, others: Iterable[Intent]) -> bool:
        try:
            self._check_conflicts(intent.wants, admit, {other.wants for other in others})
        except (SandlotError, NameTaken):
            return False
        return True

    def _check_conflicts(self, wants: Footprint, admit: QuotaCheck, intended: Iterable[Footprint]) -> None:
        """Raise if the sandbox conflicts with the existing records and `intended`."""
        index, owner = self._index, wants.owner
        same_keys = (
            index.get(wants.id),
            index.by_idempotency_key(owner, wants.receipt),
            index.by_name(owner, wants.name),
        )
        held = index.tenant_usage(owner, wants.tier)
        count, disk_mb = self._recorded_usage(wants)
        count, disk_mb = held.sandboxes - count, held.disk_mb - disk_mb
        competitors = [entry.footprint for entry in same_keys if entry]
        for other in intended:
            competitors.append(other)
            if other.id != wants.id and (other.owner, other.tier) == (owner, wants.tier):
                has_count, has_disk_mb = self._recorded_usage(other)
                count += max(other.count - has_count, 0)
                disk_mb += max(other.disk_mb - has_disk_mb, 0)
        if any(it.id == wants.id and (it.machine, it.owner) != (wants.machine, owner) for it in competitors):
            raise IdTaken
        competitors = [it for it in competitors if it.id != wants.id and it.owner == owner]
        if wants.receipt is not None and any(it.receipt == wants.receipt for it in competitors):
            raise IdempotencyKeyTaken
        if admit:
            admit(TenantUsage(count, disk_mb))
        if wants.name is not None and any(it.name == wants.name for it in competitors):
            raise NameTaken(wants.name)

    def _recorded_usage(self, wants: Footprint) -> tuple[int, int]:
        """Return the count and disk size that the sandbox's current record adds to the same quota."""
        entry = self._index.get(wants.id)
        if entry and (entry.footprint.owner, entry.footprint.tier) == (wants.owner, wants.tier):
            return entry.footprint.count, entry.footprint.disk_mb
        return 0, 0

    async def _suspend_intent(self, name: str, intent: Intent) -> None:
        def suspend(claim: Object) -> Object | None:
            held = intent_of(claim)
            is_active = held and held.rank == intent.rank and held.standing
            return _set_intent(claim, replace(held, standing=False)) if held and is_active else None

        with suppress(ObjectNotFound):
            await self._cluster.update(PVC, name, suspend)

    async def _withdraw_intent(self, name: str, intent: Intent) -> None:
        def withdraw(claim: Object) -> Object | None:
            if not (held := intent_of(claim)) or held.rank != intent.rank:
                return None
            if held.fresh and not claims.has_record(claim):
                claim["metadata"]["annotations"][metadata_keys.REMOVED] = "true"
            return _set_intent(claim, None)

        if (held := intent_of(self._cache.get(name))) and held.rank == intent.rank:
            claim = await self._cluster.update(PVC, name, withdraw)
            if metadata_keys.REMOVED in annotations_of(claim):
                await self._cluster.delete(PVC, name)

    async def _wait(self, change: Awaitable[object], deadline: float) -> None:
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                await change
        except TimeoutError:
            raise ClusterUnreachable(
                "the cluster is too slow to admit a sandbox. Try again shortly."
            ) from None

    def _claim_changed(self, old: Object | None, new: Object | None) -> None:
        name = name_of(new or old or {})
        self._active_intents.pop(name, None)
        if (intent := intent_of(new)) and intent.standing:
            self._active_intents[name] = intent
        self._notify_waiters()

    def _notify_waiters(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

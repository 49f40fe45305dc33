"""Locks across replicas. Each lock is a Lease that exists while it is held.

A lock is valid while its holder is a member. Only the leader takes over a dead holder's lock, and it recovers
the unfinished work before releasing it.
"""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Hashable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from sandlot.coordination.interface import ForwardToReplica, LockCallbacks
from sandlot.coordination.locks import Locks
from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.connection import ClusterUnreachable
from sandlot.kubernetes.client.objects import (
    LEASE,
    AlreadyExists,
    Object,
    ObjectNotFound,
    VersionConflict,
    annotations_of,
    name_of,
    uid_of,
)
from sandlot.kubernetes.coordination.membership import LEASE_SELECTOR, Membership, holder_of, lease_manifest
from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

_PREFIX = "sandlot-lock-"
_KIND, _KEY = "sandlot/lock", "sandlot/key"
_HOLD_ID = "sandlot/turn"  # identifies one acquisition
_URGENT = "sandlot/urgent"
# Requests. The client allows few concurrent Lease requests, and a renewal must not have to wait.
_MAX_CONCURRENT = 6
_POLL_INTERVAL = 0.25  # seconds between a waiter's checks of whether it has become urgent


@dataclass(slots=True)
class _Hold:
    on_urgent_wait: ExitStack = field(default_factory=ExitStack)
    urgent_notified: bool = False


class LockManager:
    """Manages this replica's lock Leases, for all kinds of lock."""

    def __init__(self, cluster: Cluster, membership: Membership) -> None:
        self.callbacks: dict[str, LockCallbacks] = {}  # by kind
        self.recovery_enabled = False  # set once this replica leads
        self._cluster = cluster
        self._cache = cluster.cache(LEASE, LEASE_SELECTOR)
        self._membership = membership
        # Being acquired or held, by hold id. This replica's other locks are to be released.
        self._holds: dict[str, _Hold] = {}
        # Holds that ended while the cluster was unreachable, and need recovery.
        self._unfinished: set[str] = set()
        self._cleanup_tasks: dict[str, asyncio.Task[None]] = {}  # by the uid of the Lease
        self._request_semaphore = asyncio.Semaphore(_MAX_CONCURRENT)
        self._cache.subscribe(lambda _, new: self._reconcile(new) if new else None)

    def is_held(self, name: str) -> bool:
        """Whether the lock may be held, or its holder's work may be under recovery."""
        if not (lease := self._cache.get(name)):
            return False
        holding = annotations_of(lease)[_HOLD_ID]
        return (
            holder_of(lease) != self._membership.identity
            or holding in self._holds
            or holding in self._unfinished
        )

    @asynccontextmanager
    async def hold(self, name: str, kind: str, key: str, urgent: Callable[[], bool]) -> AsyncIterator[None]:
        id, callbacks = secrets.token_hex(8), self.callbacks[kind]
        # Store the key only if a callback needs it, since a user may have chosen the key.
        annotations = {_KIND: kind, _HOLD_ID: id} | ({_KEY: key} if callbacks != LockCallbacks() else {})
        holding = self._holds[id] = _Hold()
        try:
            await self._acquire(lease_manifest(name, self._membership.identity, annotations), urgent)
            try:
                yield
            except ClusterUnreachable:
                if callbacks.on_abandoned:
                    self._unfinished.add(id)
                raise
        finally:
            holding.on_urgent_wait.close()
            del self._holds[id]
            if lease := self._cache.get(name):
                self._reconcile(lease)

    async def wait_until_released(self, name: str) -> None:
        if self.is_held(name) and (lease := self._cache.get(name)):
            await self._cache.wait_for(name, lambda now: not now or uid_of(now) != uid_of(lease))

    async def forward_if_held_elsewhere(self, name: str) -> None:
        if not self._cache.get(name):
            await self.refresh(name)
        if (lease := self._cache.get(name)) and self.is_held(name):
            holder = holder_of(lease)
            raise ForwardToReplica(
                None if holder == self._membership.identity else self._membership.address_of(holder)
            )

    async def refresh(self, name: str) -> None:
        async with self._request_semaphore:
            await self._cluster.get(LEASE, name)

    def reconcile_all(self) -> None:
        for lease in self._cache.all():
            self._reconcile(lease)

    async def close(self, timeout: float) -> None:
        """Wait up to `timeout` for locks to be released. The next leader recovers the rest."""
        self.recovery_enabled = False
        if self._cleanup_tasks:
            await asyncio.wait(self._cleanup_tasks.values(), timeout=timeout)
        for cleanup in self._cleanup_tasks.values():
            cleanup.cancel()
        await asyncio.gather(*self._cleanup_tasks.values(), return_exceptions=True)

    async def _acquire(self, manifest: Object, urgent: Callable[[], bool]) -> None:
        name = name_of(manifest)
        while True:
            if lease := self._cache.get(name):
                await self._wait_for_holder(lease, urgent())
                continue
            try:
                async with self._request_semaphore:
                    await self._cluster.create(LEASE, manifest)
                return
            except AlreadyExists:
                await self.refresh(name)

    async def _wait_for_holder(self, lease: Object, urgent: bool) -> None:
        name = name_of(lease)
        # Without a valid Lease the cache may be stale. The refresh raises if the cluster stays unreachable.
        if not self._membership.lease_valid:
            await self.refresh(name)
        if urgent and _URGENT not in annotations_of(lease):
            with suppress(VersionConflict, ObjectNotFound):
                await self._update_lease(lease, holder_of(lease), {_URGENT: "true"})
        with suppress(TimeoutError):
            async with asyncio.timeout(_POLL_INTERVAL):
                await self._cache.wait_for(name, lambda now: now is not lease)

    def _reconcile(self, lease: Object) -> None:
        if not name_of(lease).startswith(_PREFIX):
            return
        annotations, holder = annotations_of(lease), holder_of(lease)
        if holder != self._membership.identity:
            if self.recovery_enabled and not self._membership.address_of(holder):
                self._start_cleanup(lease, self._recover_abandoned)
        elif not (holding := self._holds.get(annotations[_HOLD_ID])):
            self._start_cleanup(lease, self._release)
        elif (
            _URGENT in annotations
            and not holding.urgent_notified
            and (on_urgent_wait := self.callbacks[annotations[_KIND]].on_urgent_wait)
        ):
            holding.urgent_notified = True
            holding.on_urgent_wait.enter_context(on_urgent_wait(annotations[_KEY]))

    def _start_cleanup(self, lease: Object, cleanup: Callable[[Object], Coroutine[Any, Any, None]]) -> None:
        """Start a cleanup, at most one per Lease. A failed cleanup is retried after the next renewal."""

        async def run_cleanup() -> None:
            try:
                with suppress(VersionConflict, ObjectNotFound):
                    await cleanup(lease)
            except Exception as error:
                unexpected = not isinstance(error, SandlotError)
                log.warning("could not release the lock %s: %s", name_of(lease), error, exc_info=unexpected)
                return
            finally:
                del self._cleanup_tasks[uid]
            if (now := self._cache.get(name_of(lease))) and now is not lease:
                self._reconcile(now)

        if (uid := uid_of(lease)) not in self._cleanup_tasks:
            self._cleanup_tasks[uid] = asyncio.create_task(run_cleanup())

    async def _release(self, lease: Object) -> None:
        if (id := annotations_of(lease)[_HOLD_ID]) in self._unfinished:
            await self._update_lease(lease, "", {})
            self._unfinished.discard(id)
        else:
            await self._delete_lease(lease)

    async def _recover_abandoned(self, lease: Object) -> None:
        annotations, holder = annotations_of(lease), holder_of(lease)
        if holder and not await self._membership.is_gone(holder):
            return
        if not (on_abandoned := self.callbacks.get(annotations[_KIND], LockCallbacks()).on_abandoned):
            await self._delete_lease(lease)
            return
        self._unfinished.add(id := secrets.token_hex(8))
        self._holds[id] = holding = _Hold()
        try:
            await self._update_lease(lease, self._membership.identity, {_HOLD_ID: id})
            try:
                await on_abandoned(annotations[_KEY])
            except ClusterUnreachable:
                raise
            except Exception as error:  # it may never succeed, and the lock must not stay held
                unexpected = not isinstance(error, SandlotError)
                log.error(
                    "could not recover %s %s: %s",
                    annotations[_KIND],
                    annotations[_KEY],
                    error,
                    exc_info=unexpected,
                )
            self._unfinished.discard(id)
        except (VersionConflict, ObjectNotFound):
            self._unfinished.discard(id)
        finally:
            holding.on_urgent_wait.close()
            del self._holds[id]

    async def _update_lease(self, lease: Object, holder: str, annotations: dict[str, str]) -> None:
        metadata = lease["metadata"] | {"annotations": annotations_of(lease) | annotations}
        changed = {"metadata": metadata, "spec": lease["spec"] | {"holderIdentity": holder}}
        async with self._request_semaphore:
            await self._cluster.replace(LEASE, changed)

    async def _delete_lease(self, lease: Object) -> None:
        async with self._request_semaphore:
            await self._cluster.delete(LEASE, name_of(lease), uid=uid_of(lease))


class LeaseLocks(Locks):
    """Locks of one kind. Callers queue locally first, so each replica has at most one waiter per Lease."""

    def __init__(self, manager: LockManager, kind: str) -> None:
        super().__init__()
        self._manager = manager
        self._kind = kind
        self._urgent_waiters: Counter[Hashable] = Counter()

    def __contains__(self, key: Hashable) -> bool:
        return super().__contains__(key) or self._manager.is_held(self._lease_name(key))

    @asynccontextmanager
    async def hold(self, key: Hashable, *, urgent: bool = False) -> AsyncIterator[None]:
        self._urgent_waiters += Counter({key: int(urgent)})
        try:
            async with (
                self.hold_local(key),
                self._manager.hold(
                    self._lease_name(key), self._kind, str(key), lambda: key in self._urgent_waiters
                ),
            ):
                yield
        finally:
            self._urgent_waiters -= Counter({key: int(urgent)})

    async def wait_until_released(self, key: Hashable) -> None:
        await super().wait_until_released(key)
        await self._manager.wait_until_released(self._lease_name(key))

    async def forward_if_held_elsewhere(self, key: Hashable) -> None:
        await self._manager.forward_if_held_elsewhere(self._lease_name(key))

    async def refresh(self, key: Hashable) -> None:
        await self._manager.refresh(self._lease_name(key))

    def _lease_name(self, key: Hashable) -> str:
        return _PREFIX + metadata_keys.digest(self._kind, str(key))

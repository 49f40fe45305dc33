"""The coordinator for Kubernetes: membership, leader election and locks."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from sandlot.coordination.interface import Coordinator, ForwardToReplica, LockCallbacks, ReplicaUnreachable
from sandlot.coordination.locks import Locks
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.connection import ClusterUnreachable
from sandlot.kubernetes.client.objects import (
    LEASE,
    AlreadyExists,
    Kind,
    ObjectNotFound,
    VersionConflict,
    resource_version_of,
)
from sandlot.kubernetes.coordination.locks import LeaseLocks, LockManager
from sandlot.kubernetes.coordination.membership import LEASE_SELECTOR, Membership, holder_of, lease_manifest
from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

# Sends a topic and a subject to the replica at an address.
PeerCall = Callable[[str, str, str], Awaitable[float]]

_LEADER_LEASE = "sandlot-leader"
_SHUTDOWN_TIMEOUT = 5  # seconds for each shutdown step


class KubernetesCoordinator(Coordinator):
    replicated = True

    def __init__(self, cluster: Cluster, address: str, lease_seconds: float, call: PeerCall) -> None:
        self.handlers: dict[str, Callable[[str], Awaitable[float]]] = {}  # by topic
        self._cluster = cluster
        self._cache = cluster.cache(LEASE, LEASE_SELECTOR)
        self._call_peer = call
        self._membership = Membership(cluster, address, lease_seconds, self._on_membership_update)
        self._lock_manager = LockManager(cluster, self._membership)
        self._locks: dict[str, Locks] = {}
        self._membership_updated = asyncio.Event()
        self._is_leader = False
        self._renew_task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        await self._membership.join()
        self._cluster.write_guard = self._guard_write
        self._renew_task = asyncio.create_task(self._membership.renew_loop())
        log.info("joined as the replica %s", self._membership.identity)

    async def step_down(self) -> None:
        self._is_leader = False
        await self._lock_manager.close(_SHUTDOWN_TIMEOUT)

    async def close(self) -> None:
        if not self._renew_task:
            return
        self._renew_task.cancel()
        await asyncio.wait([self._renew_task])
        try:
            async with asyncio.timeout(_SHUTDOWN_TIMEOUT):
                await self._membership.leave()
        except (SandlotError, TimeoutError):
            log.warning("could not delete this replica's Lease; other replicas will wait for it to expire")

    def check_membership(self) -> None:
        if not self._membership.lease_valid:
            raise ClusterUnreachable(
                "this replica has lost its connection to the cluster's API server. Try again shortly."
            )

    async def wait_until_expelled(self) -> None:
        await self._membership.expelled.wait()

    async def wait_until_elected(self) -> None:
        while True:
            updated = self._membership_updated
            if await self._try_acquire_leadership():
                break
            await updated.wait()
        log.info("this replica is now the leader")
        self._lock_manager.recovery_enabled = True
        self._lock_manager.reconcile_all()

    def begin_leading(self) -> None:
        self._is_leader = True

    @property
    def is_leader(self) -> bool:
        return self._is_leader

    def require_leader(self) -> None:
        if not self._is_leader:
            leader = holder_of(lease) if (lease := self._cache.get(_LEADER_LEASE)) else ""
            raise ForwardToReplica(
                None if leader == self._membership.identity else self._membership.address_of(leader)
            )

    def locks(self, kind: str, callbacks: LockCallbacks | None = None) -> Locks:
        if kind not in self._locks:
            self._lock_manager.callbacks[kind] = callbacks or LockCallbacks()
            self._locks[kind] = LeaseLocks(self._lock_manager, kind)
        return self._locks[kind]

    def register_handler(self, topic: str, handler: Callable[[str], Awaitable[float]]) -> None:
        self.handlers[topic] = handler

    async def query_peers(self, topic: str, subject: str) -> list[float]:
        addresses = filter(None, map(self._membership.address_of, self._membership.peers()))
        calls = (self._call_peer(address, topic, subject) for address in addresses)
        replies = await asyncio.gather(*calls, return_exceptions=True)
        for reply in replies:
            if isinstance(reply, BaseException):
                raise ReplicaUnreachable(f"a replica did not answer: {reply!r}.")
        return [reply for reply in replies if not isinstance(reply, BaseException)]

    async def wait_for_departure(self, address: str) -> None:
        """Wait until no other member has this address."""
        while address in map(self._membership.address_of, self._membership.peers()):
            await self._membership_updated.wait()

    async def _try_acquire_leadership(self) -> bool:
        """Try to become the leader.

        The leader Lease is never renewed: it is valid while its holder is a member.
        """
        me = self._membership.identity
        wanted = lease_manifest(_LEADER_LEASE, me, {})
        try:
            with suppress(AlreadyExists, VersionConflict, ObjectNotFound):
                if not (lease := self._cache.get(_LEADER_LEASE)):
                    await self._cluster.create(LEASE, wanted)
                elif holder_of(lease) != me and await self._membership.is_gone(holder_of(lease)):
                    wanted["metadata"]["resourceVersion"] = str(resource_version_of(lease))
                    await self._cluster.replace(LEASE, wanted)
        except SandlotError as error:
            log.warning("could not take part in leader election: %s", error)
        return (lease := self._cache.get(_LEADER_LEASE)) is not None and holder_of(lease) == me

    def _on_membership_update(self) -> None:
        updated, self._membership_updated = self._membership_updated, asyncio.Event()
        updated.set()
        self._lock_manager.reconcile_all()

    def _guard_write(self, kind: Kind) -> None:
        """Forbid writes unless this replica is a member. Lease writes are exempt: they have preconditions."""
        if kind != LEASE:
            self.check_membership()

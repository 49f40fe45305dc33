"""Warm pools shared by replicas. The leader fills them, and any replica claims from them.

The backend tracks which machines are spare. The store resolves competing claims when it writes the record.
"""

import asyncio
import hashlib
import json
import logging
import random
import time
from collections import Counter
from dataclasses import dataclass
from uuid import UUID

from sandlot.backends.interface import Spare
from sandlot.core.context import Context
from sandlot.core.pools.local_pools import BASE_POOL_ID, Pools, base_pool_spec
from sandlot.core.pools.pool import PoolSpec, backoff, new_machine_name
from sandlot.core.quotas.admission import Admission
from sandlot.model import validation
from sandlot.model.errors import SandlotError
from sandlot.model.identity import Caller
from sandlot.model.pools import PoolStatus
from sandlot.model.sandbox import Image, Limits

log = logging.getLogger(__name__)

# What a spare must match: the image, the disk size and the limits, which cannot change.
_PoolKey = tuple[str, int, Limits | None]

_PREFIX_LENGTH = 16  # characters
_MAX_CONCURRENT = 4  # machines being created at once, per pool key
_ABANDONED_AFTER = 3600  # seconds after which a machine that never became ready is discarded
_POLL_INTERVAL = 60


def _image_prefix(image: Image) -> str:
    """The prefix of a spare's name. It covers the reference and pull secret, which a disk keeps using."""
    image_identity = json.dumps([image.digest, image.reference, image.pull_secret])
    return hashlib.sha256(image_identity.encode()).hexdigest()[:_PREFIX_LENGTH]


def _pool_key(of: PoolSpec | Spare) -> _PoolKey:
    return (
        _image_prefix(of.image) if isinstance(of, PoolSpec) else of.machine[:_PREFIX_LENGTH],
        of.disk_mb,
        of.limits,
    )


@dataclass(slots=True)
class _PoolStats:
    hits: int = 0
    misses: int = 0
    failures: int = 0  # in a row
    error: str | None = None
    not_before: float = 0


class SharedPools(Pools):
    """Only the leader knows the templates' pools. Another server counts all its claims under `base`."""

    def __init__(self, context: Context, admission: Admission) -> None:
        super().__init__(context, admission)
        self._backend = context.backend
        self._pool_specs: dict[UUID, PoolSpec] = {}
        self._stats: dict[UUID, _PoolStats] = {}
        self._taken: set[str] = set()  # spares that this replica is claiming or discarding
        self._creating: dict[str, _PoolKey] = {}
        self._changed = asyncio.Event()

    def start(self) -> None:
        self.set(BASE_POOL_ID, base_pool_spec(self._context))

    def start_as_leader(self) -> None:
        for spare in self._backend.spares():
            if spare.limits and not spare.ready:  # left unfinished by the previous leader
                self._discard(spare.machine)
        self._backend.on_spares_changed = self._changed.set
        self._context.tasks.run_periodically(self._fill, self._changed)

    def set(self, template: UUID, pool_spec: PoolSpec | None) -> None:
        if not pool_spec:
            self._pool_specs.pop(template, None)
            self._stats.pop(template, None)
        elif pool_spec != self._pool_specs.get(template):
            self._pool_specs[template], self._stats[template] = pool_spec, _PoolStats()
        self._changed.set()

    def status(self, template: UUID) -> PoolStatus | None:
        self._context.coordinator.require_leader()
        return self._statuses().get(template)

    def list_statuses(self, caller: Caller) -> list[PoolStatus]:
        validation.require_operator(caller)
        return list(self._statuses().values())

    def claim(self, image: Image, disk_mb: int, limits: Limits | None = None) -> str | None:
        pool_key = _image_prefix(image), disk_mb, limits
        if not (matching := self._ready_spares().get(pool_key)):
            self._stats_for(pool_key).misses += 1
            return None
        self._stats_for(pool_key).hits += 1
        self._taken.add(machine := random.choice(matching))  # random, so that replicas rarely collide
        return machine

    def release(self, machine: str, image: Image, disk_mb: int) -> None:
        self._taken.discard(machine)

    def on_machine_exit(self, machine: str) -> None:
        if self._context.coordinator.is_leader and machine not in self._creating:
            for spare in self._backend.spares():
                if spare.machine == machine:
                    self._back_off(self._stats_for(_pool_key(spare)), "a warm sandbox exited unexpectedly")
                    self._discard(machine)

    async def drain(self) -> None:
        """Do nothing: the other replicas still need the spares."""

    def _ready_spares(self) -> dict[_PoolKey, list[str]]:
        spares, found = self._backend.spares(), dict[_PoolKey, list[str]]()
        self._taken &= {spare.machine for spare in spares}
        for spare in spares:
            if spare.ready and spare.machine not in self._taken:
                found.setdefault(_pool_key(spare), []).append(spare.machine)
        return found

    def _stats_for(self, pool_key: _PoolKey) -> _PoolStats:
        return self._stats[
            next((id for id, it in self._pool_specs.items() if _pool_key(it) == pool_key), BASE_POOL_ID)
        ]

    def _statuses(self) -> dict[UUID, PoolStatus]:
        left, found = (
            Counter({pool_key: len(machines) for pool_key, machines in self._ready_spares().items()}),
            {},
        )
        for id, pool_spec in self._pool_specs.items():
            stats, ready = self._stats[id], min(left[_pool_key(pool_spec)], pool_spec.size)
            left[_pool_key(pool_spec)] -= ready
            counts = ready, stats.hits, stats.misses, stats.failures
            found[id] = PoolStatus(
                pool_spec.template, pool_spec.disk_mb, pool_spec.size, *counts, stats.error
            )
        return found

    async def _fill(self) -> float:
        ready, wanted, delay = self._ready_spares(), Counter[_PoolKey](), float(_POLL_INTERVAL)
        for pool_spec in self._pool_specs.values():
            wanted[_pool_key(pool_spec)] += pool_spec.size
        for pool_key, machines in ready.items():
            for machine in machines[wanted[pool_key] :]:
                self._discard(machine)
        for spare in self._backend.spares():
            if not spare.ready and self._context.now() - spare.created_at > _ABANDONED_AFTER:
                self._discard(spare.machine)
        for pool_key, pool_spec in {
            _pool_key(pool_spec): pool_spec for pool_spec in self._pool_specs.values()
        }.items():
            stats, making = (
                self._stats_for(pool_key),
                {name for name, it in self._creating.items() if it == pool_key},
            )
            if (wait := stats.not_before - time.monotonic()) > 0:
                delay = min(delay, wait)
                continue
            missing = wanted[pool_key] - len(making.union(ready.get(pool_key, ())))
            for _ in range(min(missing, (1 if stats.failures else _MAX_CONCURRENT) - len(making))):
                self._creating[machine := pool_key[0] + new_machine_name()] = pool_key
                self._context.tasks.spawn(self._add(machine, pool_spec, stats), cancel_on_shutdown=True)
        return delay

    async def _add(self, machine: str, pool_spec: PoolSpec, stats: _PoolStats) -> None:
        try:
            await self._backend.create(machine, pool_spec.image, pool_spec.disk_mb)
            await self._backend.start(machine, pool_spec.limits)
            await self._backend.offer_spare(machine)
            stats.failures, stats.error = 0, None
        except BaseException as error:
            self._discard(machine)
            if not isinstance(error, asyncio.CancelledError):
                self._back_off(stats, str(error))
            if not isinstance(error, SandlotError):
                raise
        finally:
            del self._creating[machine]
            self._changed.set()

    def _discard(self, machine: str) -> None:
        async def discard() -> None:
            try:
                await self._backend.discard_spare(machine)
            except SandlotError:
                await asyncio.sleep(1)  # before the next refill retries
                self._taken.discard(machine)
                raise

        if machine not in self._taken:
            self._taken.add(machine)
            self._context.tasks.spawn(discard())

    def _back_off(self, stats: _PoolStats, error: str) -> None:
        delay = backoff(stats.failures)
        stats.failures, stats.error, stats.not_before = stats.failures + 1, error, time.monotonic() + delay
        log.warning("a pool waits %g s before it refills: %s", delay, error)

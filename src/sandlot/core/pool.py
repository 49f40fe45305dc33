"""Machines booted ahead of time, so that a create is only a claim."""

import asyncio
import logging
import secrets
import time
from collections import deque
from dataclasses import dataclass

from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.model.errors import SandlotError
from sandlot.model.sandbox import Image, Limits

log = logging.getLogger(__name__)

_HEAD_START = 0.02  # seconds that a claimed sandbox has the CPUs before its replacement boots
_LONGEST_BACKOFF = 60
_IDLE = 3600


def new_machine() -> str:
    return secrets.token_hex(12)


@dataclass(frozen=True, slots=True)
class PoolStatus:
    template: str
    disk_mb: int
    size: int
    ready: int
    hits: int
    misses: int
    failures: int  # in a row
    error: str | None


class Pool:
    """Of one template at one disk size. Its machines have no record, and none has run a workload."""

    def __init__(
        self, context: Context, admission: Admission, template: str, disk_mb: int, limits: Limits
    ) -> None:
        self._context = context
        self._backend = context.backend
        self._admission = admission
        self._template = template
        self._disk_mb = disk_mb
        self._limits = limits
        self._size = context.settings.pool_size
        self._ready: deque[tuple[str, Image]] = deque()
        self._wanted = asyncio.Event()
        self._hits = self._misses = self._failures = 0
        self._error: str | None = None
        self._not_before = 0.0

    def start(self) -> None:
        self._context.tasks.repeat(self._refill, self._wanted)

    def status(self) -> PoolStatus:
        counts = len(self._ready), self._hits, self._misses, self._failures
        return PoolStatus(self._template, self._disk_mb, self._size, *counts, self._error)

    def take(self, image: Image, disk_mb: int) -> str | None:
        if not self._ready or (image, disk_mb) != (self._ready[0][1], self._disk_mb):
            self._misses += 1
            return None
        self._hits += 1
        if len(self._ready) == self._size:
            self._not_before = time.monotonic() + _HEAD_START
        self._wanted.set()
        return self._ready.popleft()[0]

    def give_back(self, machine: str, image: Image) -> None:
        """Return a machine whose claim was refused before anyone could use it."""
        self._hits -= 1
        if len(self._ready) < self._size and self._backend.guest(machine).alive:
            self._ready.appendleft((machine, image))
        else:
            self._context.tasks.spawn(self._backend.delete(machine))

    def lose(self, machine: str) -> None:
        """A machine ended unasked. If it was one of these, replace it."""
        for entry in self._ready:
            if entry[0] == machine:
                self._ready.remove(entry)
                self._context.tasks.spawn(self._backend.delete(machine))
                self._back_off("a warm sandbox ended by itself")
                self._wanted.set()
                return

    async def drain(self) -> None:
        while self._ready:
            await self._backend.delete(self._ready.popleft()[0])
        self._wanted.set()

    async def _refill(self) -> float:
        if len(self._ready) >= self._size:
            return _IDLE
        if (wait := self._not_before - time.monotonic()) > 0:
            return wait
        await self._context.tasks.shield(self._add())
        return 0

    async def _add(self) -> None:
        machine = new_machine()
        try:
            self._admission.check_host()
            image = self._backend.images.base
            await self._backend.create(machine, image, self._disk_mb)
            await self._backend.start(machine, self._limits)
        except SandlotError as error:
            self._back_off(error.message)
            await self._backend.delete(machine)
            return
        self._failures, self._error = 0, None
        self._ready.append((machine, image))

    def _back_off(self, error: str) -> None:
        delay = min(2 ** min(self._failures, 10) / 2, _LONGEST_BACKOFF)
        self._failures, self._error = self._failures + 1, error
        self._not_before = time.monotonic() + delay
        log.warning("the pool waits %g s before it refills: %s", delay, error)

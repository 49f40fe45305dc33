"""A warm pool: machines booted ahead of time, so that a create only has to claim one."""

import asyncio
import logging
import secrets
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from sandlot.backends.images import run_shielded
from sandlot.core.context import Context
from sandlot.core.jobs import Job
from sandlot.core.quotas.admission import Admission
from sandlot.model.errors import Invalid, SandlotError
from sandlot.model.guest import CommandRequest
from sandlot.model.pools import PoolStatus
from sandlot.model.sandbox import Image, Limits

log = logging.getLogger(__name__)

_REFILL_DELAY = 0.02  # seconds; leaves the CPUs to a claimed sandbox before its replacement boots
_MAX_BACKOFF = 60
_WARM_UP_TIMEOUT = 60  # seconds, at most


def new_machine_name() -> str:
    return secrets.token_hex(12)


def backoff(failures: int) -> float:
    return min(2.0 ** min(failures, 10) / 2, _MAX_BACKOFF)


@dataclass(frozen=True, slots=True)
class PoolSpec:
    """The kind and number of machines that a pool holds."""

    template: str
    image: Image
    disk_mb: int
    limits: Limits
    size: int


class Pool:
    """The spares for one template and disk size. They have no record, and have run no workload."""

    def __init__(self, context: Context, admission: Admission, pool_spec: PoolSpec) -> None:
        self.pool_spec = pool_spec
        self._context = context
        self._backend = context.backend
        self._admission = admission
        self._image_hold = context.backend.images.hold(pool_spec.image.digest)
        self._ready: deque[str] = deque()
        self._refill_needed = asyncio.Event()
        self._hits = self.misses = self._failures = 0
        self._error: str | None = None
        self._not_before = 0.0
        self._fill_job = Job(context.tasks, self._fill())

    async def close(self) -> None:
        await self._fill_job.cancel()
        await self.drain()

    def status(self) -> PoolStatus:
        pool_spec, counts = self.pool_spec, (len(self._ready), self._hits, self.misses, self._failures)
        return PoolStatus(pool_spec.template, pool_spec.disk_mb, pool_spec.size, *counts, self._error)

    def claim(self) -> str | None:
        if not self._ready:
            return None
        self._hits += 1
        self._not_before = max(self._not_before, time.monotonic() + _REFILL_DELAY)
        self._refill_needed.set()
        return self._ready.popleft()

    def release(self, machine: str) -> bool:
        """Take back a claimed machine that was never used. Returns whether the pool accepted it."""
        self._hits = max(0, self._hits - 1)
        if len(self._ready) >= self.pool_spec.size or not self._backend.guest(machine).alive:
            return False
        self._ready.appendleft(machine)
        return True

    def on_machine_exit(self, machine: str) -> None:
        """Replace a machine that exited unexpectedly, if it belongs to this pool."""
        if machine in self._ready:
            self._ready.remove(machine)
            self._context.tasks.spawn(self._backend.delete(machine))
            self._back_off("a warm sandbox exited unexpectedly")
            self._refill_needed.set()

    async def drain(self) -> None:
        while self._ready:
            await self._backend.delete(self._ready.popleft())
        self._refill_needed.set()

    async def _fill(self) -> None:
        while True:
            self._refill_needed.clear()
            if len(self._ready) >= self.pool_spec.size:
                await self._refill_needed.wait()
            elif (wait := self._not_before - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            else:
                await run_shielded(self._add())

    async def _add(self) -> None:
        machine, pool_spec = new_machine_name(), self.pool_spec
        try:
            self._admission.check_host()
            await self._backend.create(machine, pool_spec.image, pool_spec.disk_mb)
            await self._backend.start(machine, pool_spec.limits)
            if pool_spec.image.digest == self._backend.images.base.digest:
                await self._warm_up(machine)
        except Exception as error:
            if not isinstance(error, SandlotError):
                log.exception("could not start a warm sandbox")
            self._back_off(str(error))
            with suppress(SandlotError):  # the next server start removes leftover spares
                await self._backend.delete(machine)
            return
        self._failures, self._error = 0, None
        self._ready.append(machine)

    async def _warm_up(self, machine: str) -> None:
        """Run one command, since a machine's first is its slowest.

        Any tenant may get this machine, so no template's settings are used.
        """
        image = self._backend.images.base
        request = CommandRequest(["true"], env=image.env, cwd=image.workdir, user=image.user)
        with suppress(Invalid), self._backend.guest(machine).run("prime", request, collected=True) as output:
            async with asyncio.timeout(_WARM_UP_TIMEOUT):
                await output.wait_started()
                async for _ in output:
                    pass

    def _back_off(self, error: str) -> None:
        delay = backoff(self._failures)
        self._failures, self._error = self._failures + 1, error
        self._not_before = time.monotonic() + delay
        log.warning("the pool waits %g s before it refills %s: %s", delay, self.pool_spec.template, error)

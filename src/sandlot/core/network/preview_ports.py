"""Leases of host ports to previews. To a browser each port is an origin, so this needs no wildcard DNS.

A browser keeps storage and open tabs by origin. So a preview holds its port for the life of its sandbox,
unused ports are leased first, and a released port waits for `preview_port_reuse_after`.
"""

import asyncio
import logging
import random
import secrets
from dataclasses import replace
from functools import partial
from typing import Protocol

from sandlot.core.context import Context
from sandlot.model.port_lease import PortLease
from sandlot.model.sandbox import Sandbox

log = logging.getLogger(__name__)

MAX_PER_SANDBOX = 16


class Listeners(Protocol):
    async def open(self, lease: PortLease) -> bool:
        """Listen on the lease's port. Return False if another program is using it."""

    def close(self, lease: PortLease) -> None:
        """Stop listening, and close the port's connections."""


class PreviewPorts:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._stored = context.store.collection("preview_ports", PortLease)
        self._leases: dict[int, PortLease] = {}  # by host port, released ones included
        self._lock = asyncio.Lock()
        self._range = range(0)

    @property
    def enabled(self) -> bool:
        return bool(self._range)

    async def start(self, listeners: Listeners, ports: range) -> None:
        """Listen again on the ports that were leased before. Without this call, no port is leased."""
        self._listeners, self._range = listeners, ports
        self._leases = {each.host_port: each for each in (await self._stored.all()).values()}
        for lease in self._active():
            if not (self._allowed(lease.host_port) and await listeners.open(lease)):
                log.warning(
                    "a preview has lost port %d, and gets another on its next request", lease.host_port
                )
                await self._release(lease)
        self._context.sweeper.register(self._sweep)

    def find(self, sandbox: Sandbox, port: int) -> PortLease | None:
        return next((each for each in self._active() if each.port == port and _is_for(each, sandbox)), None)

    async def acquire(self, sandbox: Sandbox, port: int) -> PortLease | None:
        """Return the preview's lease, creating it if needed. Return None if no port is available."""

        async def work() -> PortLease | None:
            async with self._lock:
                if known := self.find(sandbox, port):
                    return known
                if sum(_is_for(each, sandbox) for each in self._active()) >= MAX_PER_SANDBOX:
                    return None
                await self._release_orphans()
                return await self._lease(sandbox, port)

        return await self._context.tasks.shield(work())

    async def _lease(self, sandbox: Sandbox, port: int) -> PortLease | None:
        for host_port in self._candidates():
            key, reused = secrets.token_hex(12), host_port in self._leases
            lease = PortLease(host_port, port, sandbox.id, sandbox.created_at, key, reused)
            if await self._listeners.open(lease):
                try:
                    await self._save(lease)
                except BaseException:
                    self._listeners.close(lease)
                    raise
                return lease
        log.warning("no port of preview_ports is free, so a preview is served by path. Widen the range.")
        return None

    def _candidates(self) -> list[int]:
        # In random order, so that two data directories on one host are unlikely to use the same origins.
        unused = [port for port in self._range if port not in self._leases]
        random.shuffle(unused)
        cutoff = self._context.now() - self._context.settings.preview_port_reuse_after
        released = sorted((it.released_at, it.host_port) for it in self._leases.values() if it.released_at)
        reusable = [port for released_at, port in released if released_at <= cutoff]
        return [port for port in unused + reusable if self._allowed(port)]

    def _allowed(self, host_port: int) -> bool:
        return host_port in self._range and host_port not in self._context.settings.publishable_ports

    def _active(self) -> list[PortLease]:
        return [each for each in self._leases.values() if each.released_at is None]

    async def _sweep(self) -> None:
        async with self._lock:
            await self._release_orphans()

    async def _release_orphans(self) -> None:
        """Release the ports of the sandboxes that are gone."""
        for lease in self._active():
            if await self._context.sweeper.is_gone(lease.sandbox_id, partial(_is_for, lease)):
                await self._release(lease)

    async def _release(self, lease: PortLease) -> None:
        self._listeners.close(lease)
        await self._save(replace(lease, released_at=self._context.now()))

    async def _save(self, lease: PortLease) -> None:
        await self._stored.put(str(lease.host_port), lease)
        self._leases[lease.host_port] = lease


def _is_for(lease: PortLease, sandbox: Sandbox) -> bool:
    return (lease.sandbox_id, lease.sandbox_created_at) == (sandbox.id, sandbox.created_at)

"""Published ports: host ports that are forwarded to sandboxes, with no authentication."""

import asyncio
import logging
import random
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from functools import partial
from ipaddress import ip_address
from typing import Protocol

from sandlot.backends.guest import Connection
from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.network.inbound import InboundConnections
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.lifecycle import wrong_state
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid, NotFound, QuotaExceeded, Unsupported
from sandlot.model.events import SYSTEM
from sandlot.model.identity import Caller, Scope
from sandlot.model.ports import PublishedPort
from sandlot.model.sandbox import Sandbox, SandboxRef, State, not_found

log = logging.getLogger(__name__)

_ANY_PORT = range(1, 65536)
_DYNAMIC_PORTS = range(32768, 61000)


class HostPorts(Protocol):
    async def open(self, publication: PublishedPort) -> bool:
        """Listen on the host port.

        Return False if another program is using it. Raises Invalid if the publication's address cannot be
        used.
        """

    def close(self, publication: PublishedPort) -> None:
        """Stop listening, and close the port's connections."""


def _belongs_to(publication: PublishedPort, sandbox: Sandbox) -> bool:
    return (publication.sandbox_id, publication.sandbox_created_at) == (sandbox.id, sandbox.created_at)


class PublishedPorts:
    def __init__(
        self, context: Context, records: SandboxRecords, access: SandboxAccess, inbound: InboundConnections
    ) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._inbound = inbound
        self._stored = context.store.collection("published_ports", PublishedPort)
        self._lock = asyncio.Lock()

    async def restore(self, host: HostPorts) -> None:
        """Listen again on the stored ports. Call this once, before any other method."""
        self._host = host
        await self.sweep()
        for publication in (await self._stored.all()).values():
            if (
                not publication.address
                and publication.host_port not in self._context.settings.publishable_ports
            ):
                log.warning("host port %d stays closed: it is outside publish_range", publication.host_port)
                continue
            try:
                if not await host.open(publication):
                    log.warning("host port %d stays closed: another program has it", publication.host_port)
            except Invalid as error:
                log.warning("host port %d stays closed: %s", publication.host_port, error.message)
        self._context.sweeper.register(self.sweep, after_delete=True)

    async def sweep(self) -> None:
        """Free the ports of the sandboxes that are gone."""
        async with self._lock:
            for key, publication in (await self._stored.all()).items():
                if await self._context.sweeper.is_gone(
                    publication.sandbox_id, partial(_belongs_to, publication)
                ):
                    await self._stored.delete(key)
                    self._host.close(publication)

    async def list_for_sandbox(self, sandbox: Sandbox) -> list[PublishedPort]:
        found = [
            publication
            for publication in (await self._stored.all()).values()
            if _belongs_to(publication, sandbox)
        ]
        return sorted(found, key=lambda publication: publication.port)

    async def add(
        self, caller: Caller, ref: SandboxRef, port: int, host_port: int | None = None, address: str = ""
    ) -> PublishedPort:
        """Publish a port.

        A port that is already published keeps its host port. The operator may give an `address` to listen on,
        and may then choose any host port.
        """
        settings = self._context.settings
        await self._records.get(caller, ref, Scope.EXEC)
        validation.check_range("port", port, 1, 65535)
        self._context.backend.require_capability(Capability.PUBLISHED_PORTS)
        address = self._validate_bind_address(caller, address)
        if not (allowed := _ANY_PORT if address else settings.publishable_ports):
            raise Unsupported("this server publishes no ports. Ask the operator to set publish_range.")
        if host_port is not None:
            validation.check_range("host_port", host_port, allowed[0], allowed[-1])

        async def work(sandbox: Sandbox) -> PublishedPort:
            if sandbox.state is State.DELETING:
                raise wrong_state(sandbox, "publish a port of")
            await self.sweep()
            async with self._lock:
                own = await self.list_for_sandbox(sandbox)
                if known := next((publication for publication in own if publication.port == port), None):
                    matches = host_port in (None, known.host_port) and known.host_port in allowed
                    matches = matches and known.address == address
                    if matches and await self._host.open(known):
                        return known
                    message = f"port {port} is published on {known.host_port}. To move it, unpublish it."
                    raise Conflict(message, code="already_published")
                if len(own) >= (limit := settings.max_published_ports):
                    raise QuotaExceeded(f"a sandbox may publish {limit} ports. Unpublish one.", limit=limit)
                # At random, so that a freed port's old clients are unlikely to reach its next holder.
                free = _DYNAMIC_PORTS if address else allowed
                choices = [host_port] if host_port else random.sample(free, len(free))
                return await self._bind_first_free(caller, sandbox, port, choices, address)

        return await self._records.change_as_caller(caller, ref, work)

    def _validate_bind_address(self, caller: Caller, address: str) -> str:
        if not address:
            return ""
        try:
            address = str(ip_address(address))
        except ValueError:
            raise Invalid("host must be an IP address, such as 127.0.0.1.", field="host") from None
        if not caller.is_operator and address == self._context.settings.publish_address:
            return ""
        validation.require_operator(caller)
        return address

    async def remove(self, caller: Caller, ref: SandboxRef, port: int) -> None:
        async def work(sandbox: Sandbox) -> None:
            async with self._lock:
                found = next(
                    (
                        publication
                        for publication in await self.list_for_sandbox(sandbox)
                        if publication.port == port
                    ),
                    None,
                )
                if not found:
                    raise NotFound(f"port {port} is not published.", code="port_not_published")
                event = self._records.event(sandbox, "sandbox.port-unpublished", caller.name, port=port)
                await self._stored.delete(str(found.host_port), [event])
                self._host.close(found)

        await self._records.change_as_caller(caller, ref, work)

    @asynccontextmanager
    async def connect(self, publication: PublishedPort) -> AsyncIterator[Connection]:
        if not (found := await self._sandbox(publication)):
            raise not_found()
        rule = found.spec.exposure.rule(publication.port)
        async with self._access.enter_authorized(found, SYSTEM, not rule or rule.wake) as (sandbox, guest):
            with closing(await self._inbound.dial(sandbox, guest, publication.port)) as connection:
                yield connection

    async def _bind_first_free(
        self, caller: Caller, sandbox: Sandbox, port: int, choices: list[int], address: str
    ) -> PublishedPort:
        taken = await self._stored.all()
        for host_port in choices:
            publication = PublishedPort(host_port, port, sandbox.id, sandbox.created_at, address)
            if str(host_port) not in taken and await self._host.open(publication):
                event_data = {"port": port, "host_port": host_port}
                event = self._records.event(sandbox, "sandbox.port-published", caller.name, **event_data)
                try:
                    await self._stored.put(str(host_port), publication, [event])
                except BaseException:
                    self._host.close(publication)
                    raise
                return publication
        which = f"host port {choices[0]}" if len(choices) == 1 else "every host port of publish_range"
        raise Conflict(f"{which} is taken. Free one, or choose another.", code="host_port_taken")

    async def _sandbox(self, publication: PublishedPort) -> Sandbox | None:
        sandbox = await self._context.store.get(publication.sandbox_id)
        exists = sandbox and sandbox.state is not State.DETACHED and _belongs_to(publication, sandbox)
        return sandbox if exists else None

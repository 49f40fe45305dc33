"""Host ports that are requested at create time. The sandbox fails if they cannot be published."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.network.published_ports import PublishedPorts
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.create import SandboxCreator
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound, SandlotError, StepFailed, Unsupported
from sandlot.model.identity import Caller, Scope
from sandlot.model.ports import PortMapping
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import Sandbox, State


class PortMappings:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        lifecycle: Lifecycle,
        creator: SandboxCreator,
        published: PublishedPorts,
    ) -> None:
        self._context = context
        self._records = records
        self._lifecycle = lifecycle
        self._creator = creator
        self._published = published

    async def create_sandbox(
        self, caller: Caller, create_request: CreateRequest, mappings: Sequence[PortMapping]
    ) -> Sandbox:
        """Create a sandbox, and return once it is recorded.

        The ports are published when the create finishes.
        """

        async def work() -> Sandbox:
            sandbox = await self._creator.create(caller, create_request, wait=False)
            if mappings:
                self._context.tasks.spawn(self._publish(caller, sandbox, mappings))
            return sandbox

        if mappings:
            self._check(caller, mappings)
        return await self._context.tasks.shield(work())

    def _check(self, caller: Caller, mappings: Sequence[PortMapping]) -> None:
        validation.require_scope(caller, Scope.EXEC)
        self._context.backend.require_capability(Capability.PUBLISHED_PORTS)
        if not (allowed := self._context.settings.publishable_ports):
            raise Unsupported("ports: this server publishes none. Ask the operator to set publish_range.")
        validation.check_range(
            "the number of ports", len(mappings), 0, self._context.settings.max_published_ports
        )
        for index, mapping in enumerate(mappings):
            validation.check_range(f"the sandbox's port in ports.{index}", mapping.port, 1, 65535)
            validation.check_range(f"ports.{index}.host_port", mapping.host_port, allowed[0], allowed[-1])
            if any(mapping.port == it.port or mapping.host_port == it.host_port for it in mappings[:index]):
                raise Invalid(f"ports.{index} has a port of an earlier entry. List each once.", field="ports")

    async def _publish(self, caller: Caller, sandbox: Sandbox, mappings: Sequence[PortMapping]) -> None:
        async def fail(sandbox: Sandbox) -> None:
            if sandbox.state in (State.RUNNING, State.PAUSED):
                cause = StepFailed(
                    "publish_failed", message, "Delete it, and create another with other ports."
                )
                await self._lifecycle.fail_create(sandbox, cause, has_disk=True)

        async def add(mapping: PortMapping) -> str:
            try:
                await self._published.add(caller, sandbox.id, mapping.port, mapping.host_port)
            except SandlotError as error:
                return f"Port {mapping.port} could not be published: {error.message}"
            return ""

        # Concurrently, so that each queues for the lock after the create and before the first command.
        if message := next(filter(None, await asyncio.gather(*map(add, mappings))), ""):
            with suppress(NotFound):
                await self._records.change_as_caller(caller, sandbox.id, fail)

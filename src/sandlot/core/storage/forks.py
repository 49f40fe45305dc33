"""Forks: new sandboxes made from a copy of an existing one."""

import asyncio
import hashlib
from dataclasses import replace

from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.pools.pool import new_machine_name
from sandlot.core.quotas.admission import Admission
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes import deadlines
from sandlot.core.sandboxes.create import SandboxCreator
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.core.storage.memory_copies import copy_sandbox, estimate_copy_size, resolve_memory_option
from sandlot.core.storage.snapshots import origin_from_spec, require_disk
from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller, Scope
from sandlot.model.ports import PreviewConfig
from sandlot.model.provisioning import Provisioning
from sandlot.model.requests import CreateRequest, ForkOptions
from sandlot.model.sandbox import Sandbox, SandboxRef, Timers

MAX_FORKS = 32


class Forks:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        admission: Admission,
        lifecycle: Lifecycle,
        credentials: Credentials,
        creator: SandboxCreator,
    ) -> None:
        self._context = context
        self._records = records
        self._admission = admission
        self._lifecycle = lifecycle
        self._credentials = credentials
        self._creator = creator

    async def fork(
        self,
        caller: Caller,
        ref: SandboxRef,
        options: ForkOptions,
        count: int = 1,
        idempotency_key: str | None = None,
    ) -> list[Sandbox]:
        """Create forks from one point-in-time copy of the disk.

        They belong to the source's owner. Either all are created or none is. `idempotency_key` applies to a
        single fork: a retry with the same source and key returns the same fork.
        """
        source = await self._records.get(caller, ref, Scope.WRITE)
        validation.check_range("count", count, 1, MAX_FORKS)
        if options.name is not None:
            validation.check_name(options.name)
            if count > 1:
                raise Invalid("several forks cannot have one name. Leave name out.", field="name")
        deadlines.check_timers(_create_request(source, options).clocks, source.spec.tier)
        if idempotency_key is None:
            return await self._context.tasks.shield(self._fork(caller, source, options, count))
        assert count == 1
        validation.check_text("Idempotency-Key", idempotency_key, 256)
        key = hashlib.sha256(f"fork/{source.id}/{idempotency_key}".encode()).hexdigest()
        return await self._context.tasks.shield(self._fork_idempotent(caller, source, options, key))

    async def _fork_idempotent(
        self, caller: Caller, source: Sandbox, options: ForkOptions, key: str
    ) -> list[Sandbox]:
        async with self._records.keyed_locks.hold(("fork", key)):
            if earlier := await self._context.store.by_idempotency_key(source.owner, key):
                return [earlier]
            return await self._fork(caller, source, options, 1, key)

    async def _fork(
        self, caller: Caller, source: Sandbox, options: ForkOptions, count: int, key: str | None = None
    ) -> list[Sandbox]:
        backend, disk = self._context.backend, f"fork-{new_machine_name()}"

        async def copy(sandbox: Sandbox) -> tuple[Sandbox, bool]:
            require_disk(sandbox, "fork")
            await self._admission.precheck_quota(sandbox, count)
            memory = resolve_memory_option(backend, sandbox, options.memory)
            with self._admission.reserve_disk(
                await estimate_copy_size(backend, sandbox, memory) * (count + 1)
            ):
                return sandbox, (await copy_sandbox(backend, sandbox, disk, memory, count))[1]

        async def roll_back(fork: Sandbox) -> None:
            await self._lifecycle.delete(fork, caller.name, "fork_failed")

        # Only credentials are delivered again. The results of clones and scripts are already on the disk.
        provisioning = Provisioning(
            tuple(credential.id for credential in await self._credentials.active_for(source))
        )
        source, memory_copied = await self._records.change_as_caller(caller, source.id, copy)
        owner = Caller(source.owner, caller.scopes)
        create_request = replace(_create_request(source, options), provisioning=provisioning)
        origin = replace(origin_from_spec(source.spec, disk), memory_copied=memory_copied)
        try:
            creates = (self._creator.create(owner, create_request, key, origin=origin) for _ in range(count))
            outcomes = await asyncio.gather(*creates, return_exceptions=True)
        finally:
            self._context.tasks.spawn(backend.snapshots.delete(disk))
        forks = [each for each in outcomes if isinstance(each, Sandbox)]
        for failure in outcomes:
            if isinstance(failure, BaseException):
                await self._records.change_each(forks, roll_back)
                raise failure
        event_data = {"fork_ids": [str(fork.id) for fork in forks]}
        await self._context.store.append(
            [self._records.event(source, "sandbox.forked", caller.name, **event_data)]
        )
        if not options.paused:
            return forks
        return [
            await self._records.change(it.id, lambda it: self._lifecycle.pause(it, caller.name))
            for it in forks
        ]


def _create_request(source: Sandbox, options: ForkOptions) -> CreateRequest:
    """Build a fork's create request.

    Timers have the source's durations and start now. Previews are private, even if the source's are public.
    """
    spec, old = source.spec, source.clocks
    timers = Timers(old.idle_seconds, old.ttl_seconds, old.hard_ttl_seconds, old.grace_seconds)
    if options.hard_ttl_seconds is not None:
        timers = replace(timers, hard_ttl_seconds=options.hard_ttl_seconds, grace_seconds=0)
    if options.ttl_seconds is not None:
        timers = replace(timers, ttl_seconds=options.ttl_seconds)
    elif timers.hard_ttl_seconds:  # after updates, the source's TTL may exceed its hard TTL
        timers = replace(timers, ttl_seconds=min(timers.ttl_seconds, timers.hard_ttl_seconds))
    ports = spec.exposure.ports and tuple(replace(port, public=None) for port in spec.exposure.ports)
    return CreateRequest(
        name=options.name,
        tier=spec.tier,
        env=options.env,
        labels=spec.labels | options.labels,
        external=source.external,
        auto_resume=spec.auto_resume,
        exposure=PreviewConfig(ports=ports, host_header=spec.exposure.host_header),
        mounts=spec.mounts,
        notes=options.notes,
        clocks=timers,
    )

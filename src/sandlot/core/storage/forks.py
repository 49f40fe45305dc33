"""Copies of a sandbox."""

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
        """Copies of the disk at one instant, which belong to the source's owner. All, or none.

        `idempotency_key` is for a single fork: a retry returns the one that this source and key made.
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
        self, caller: Caller, source: Sandbox, changes: ForkOptions, key: str
    ) -> list[Sandbox]:
        async with self._records.keyed_locks.hold(("fork", key)):
            if earlier := await self._context.store.by_idempotency_key(source.owner, key):
                return [earlier]
            return await self._fork(caller, source, changes, 1, key)

    async def _fork(
        self, caller: Caller, source: Sandbox, changes: ForkOptions, count: int, key: str | None = None
    ) -> list[Sandbox]:
        backend, disk = self._context.backend, f"fork-{new_machine_name()}"

        async def copy(sandbox: Sandbox) -> tuple[Sandbox, bool]:
            require_disk(sandbox, "fork")
            await self._admission.precheck_quota(sandbox, count)
            memory = resolve_memory_option(backend, sandbox, changes.memory)
            with self._admission.reserve_disk(
                await estimate_copy_size(backend, sandbox, memory) * (count + 1)
            ):
                return sandbox, (await copy_sandbox(backend, sandbox, disk, memory, count))[1]

        async def withdraw(fork: Sandbox) -> None:
            await self._lifecycle.delete(fork, caller.name, "fork_failed")

        # What the rest of its provisioning did is on the disk.
        given = Provisioning(
            tuple(credential.id for credential in await self._credentials.active_for(source))
        )
        source, memory_copied = await self._records.change_as_caller(caller, source.id, copy)
        owner = Caller(source.owner, caller.scopes)
        create_request = replace(_create_request(source, changes), provisioning=given)
        origin = replace(origin_from_spec(source.spec, disk), memory_copied=memory_copied)
        try:
            creates = (self._creator.create(owner, create_request, key, origin=origin) for _ in range(count))
            outcomes = await asyncio.gather(*creates, return_exceptions=True)
        finally:
            self._context.tasks.spawn(backend.snapshots.delete(disk))
        forks = [each for each in outcomes if isinstance(each, Sandbox)]
        for failure in outcomes:
            if isinstance(failure, BaseException):
                await self._records.change_each(forks, withdraw)
                raise failure
        event_data = {"fork_ids": [str(fork.id) for fork in forks]}
        await self._context.store.append(
            [self._records.event(source, "sandbox.forked", caller.name, **event_data)]
        )
        if not changes.paused:
            return forks
        return [
            await self._records.change(it.id, lambda it: self._lifecycle.pause(it, caller.name))
            for it in forks
        ]


def _create_request(source: Sandbox, changes: ForkOptions) -> CreateRequest:
    """Each clock has the source's length, and starts now. Previews are private, whatever the source's."""
    spec, old = source.spec, source.clocks
    lengths = Timers(old.idle_seconds, old.ttl_seconds, old.hard_ttl_seconds, old.grace_seconds)
    if changes.hard_ttl_seconds is not None:
        lengths = replace(lengths, hard_ttl_seconds=changes.hard_ttl_seconds, grace_seconds=0)
    if changes.ttl_seconds is not None:
        lengths = replace(lengths, ttl_seconds=changes.ttl_seconds)
    elif lengths.hard_ttl_seconds:  # the two may have been moved apart since the source was made
        lengths = replace(lengths, ttl_seconds=min(lengths.ttl_seconds, lengths.hard_ttl_seconds))
    ports = spec.exposure.ports and tuple(replace(port, public=None) for port in spec.exposure.ports)
    return CreateRequest(
        name=changes.name,
        tier=spec.tier,
        env=changes.env,
        labels=spec.labels | changes.labels,
        external=source.external,
        auto_resume=spec.auto_resume,
        exposure=PreviewConfig(ports=ports, host_header=spec.exposure.host_header),
        mounts=spec.mounts,
        notes=changes.notes,
        clocks=lengths,
    )

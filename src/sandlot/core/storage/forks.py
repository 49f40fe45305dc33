"""Copies of a sandbox."""

import asyncio
import hashlib
from dataclasses import dataclass, field, replace

from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.creating.creation import Creation
from sandlot.core.creating.drafts import Order
from sandlot.core.creating.pool import new_machine
from sandlot.core.lifetimes import clocks
from sandlot.core.lifetimes.lifecycle import Lifecycle
from sandlot.core.provision.credentials import Credentials
from sandlot.core.records import Records, Ref
from sandlot.core.storage.copies import copy_of, size_of_copy, wants_memory
from sandlot.core.storage.snapshots import need_disk, origin_of
from sandlot.core.tenancy.admission import Admission
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller, Scope
from sandlot.model.ports import Exposure
from sandlot.model.provisioning import Provisioning
from sandlot.model.sandbox import Clocks, Sandbox

MAX_FORKS = 32


@dataclass(frozen=True, slots=True)
class Differences:
    """How a fork is to differ from its source. `env` and `labels` are added to the source's."""

    name: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    ttl_seconds: float | None = None
    hard_ttl_seconds: float | None = None
    memory: bool | None = None  # whether it has the source's processes. None is wherever it can.
    paused: bool = False
    notes: dict[str, str] = field(default_factory=dict)


class Forks:
    def __init__(
        self,
        context: Context,
        records: Records,
        admission: Admission,
        lifecycle: Lifecycle,
        credentials: Credentials,
        creation: Creation,
    ) -> None:
        self._context = context
        self._records = records
        self._admission = admission
        self._lifecycle = lifecycle
        self._credentials = credentials
        self._creation = creation

    async def fork(
        self,
        caller: Caller,
        ref: Ref,
        differences: Differences,
        count: int = 1,
        idempotency_key: str | None = None,
    ) -> list[Sandbox]:
        """Copies of the disk at one instant, which belong to the source's owner. All, or none.

        `idempotency_key` is for a single fork: a retry returns the one that this source and key made.
        """
        source = await self._records.get(caller, ref, Scope.WRITE)
        rules.between("count", count, 1, MAX_FORKS)
        if differences.name is not None:
            rules.name(differences.name)
            if count > 1:
                raise Invalid("several forks cannot have one name. Leave name out.", field="name")
        clocks.check(_order(source, differences).clocks, source.spec.tier)
        if idempotency_key is None:
            return await self._context.tasks.shield(self._fork(caller, source, differences, count))
        assert count == 1
        rules.text("Idempotency-Key", idempotency_key, 256)
        key = hashlib.sha256(f"fork/{source.id}/{idempotency_key}".encode()).hexdigest()
        return await self._context.tasks.shield(self._fork_once(caller, source, differences, key))

    async def _fork_once(
        self, caller: Caller, source: Sandbox, changes: Differences, key: str
    ) -> list[Sandbox]:
        async with self._records.turns.hold(("fork", key)):
            if earlier := await self._context.store.by_receipt(source.owner, key):
                return [earlier]
            return await self._fork(caller, source, changes, 1, key)

    async def _fork(
        self, caller: Caller, source: Sandbox, changes: Differences, count: int, key: str | None = None
    ) -> list[Sandbox]:
        backend, disk = self._context.backend, f"fork-{new_machine()}"

        async def copy(sandbox: Sandbox) -> tuple[Sandbox, bool]:
            need_disk(sandbox, "fork")
            await self._admission.foresee(sandbox, count)
            memory = wants_memory(backend, sandbox, changes.memory)
            with self._admission.writing(await size_of_copy(backend, sandbox, memory) * (count + 1)):
                return sandbox, (await copy_of(backend, sandbox, disk, memory, count))[1]

        async def withdraw(fork: Sandbox) -> None:
            await self._lifecycle.delete(fork, caller.name, "fork_failed")

        # What the rest of its provisioning did is on the disk.
        given = Provisioning(tuple(credential.id for credential in await self._credentials.given(source)))
        source, memory_copied = await self._records.change_for(caller, source.id, copy)
        owner = Caller(source.owner, caller.scopes)
        order = replace(_order(source, changes), provisioning=given)
        origin = replace(origin_of(source.spec, disk), memory_copied=memory_copied)
        try:
            creates = (self._creation.create(owner, order, key, origin=origin) for _ in range(count))
            outcomes = await asyncio.gather(*creates, return_exceptions=True)
        finally:
            self._context.tasks.spawn(backend.snapshots.delete(disk))
        forks = [each for each in outcomes if isinstance(each, Sandbox)]
        for failure in outcomes:
            if isinstance(failure, BaseException):
                await self._records.change_each(forks, withdraw)
                raise failure
        facts = {"fork_ids": [str(fork.id) for fork in forks]}
        await self._context.store.append(
            [self._records.event(source, "sandbox.forked", caller.name, **facts)]
        )
        if not changes.paused:
            return forks
        return [
            await self._records.change(it.id, lambda it: self._lifecycle.pause(it, caller.name))
            for it in forks
        ]


def _order(source: Sandbox, changes: Differences) -> Order:
    """Each clock has the source's length, and starts now. Previews are private, whatever the source's."""
    spec, old = source.spec, source.clocks
    lengths = Clocks(old.idle_seconds, old.ttl_seconds, old.hard_ttl_seconds, old.grace_seconds)
    if changes.hard_ttl_seconds is not None:
        lengths = replace(lengths, hard_ttl_seconds=changes.hard_ttl_seconds, grace_seconds=0)
    if changes.ttl_seconds is not None:
        lengths = replace(lengths, ttl_seconds=changes.ttl_seconds)
    elif lengths.hard_ttl_seconds:  # the two may have been moved apart since the source was made
        lengths = replace(lengths, ttl_seconds=min(lengths.ttl_seconds, lengths.hard_ttl_seconds))
    ports = spec.exposure.ports and tuple(replace(port, public=None) for port in spec.exposure.ports)
    return Order(
        name=changes.name,
        tier=spec.tier,
        env=changes.env,
        labels=spec.labels | changes.labels,
        external=source.external,
        auto_resume=spec.auto_resume,
        exposure=Exposure(ports=ports, host_header=spec.exposure.host_header),
        mounts=spec.mounts,
        notes=changes.notes,
        clocks=lengths,
    )

"""Sandbox records: lookup with access checks, and changes that are locked, shielded and logged as events."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, TypeVar
from uuid import UUID

from sandlot.coordination.interface import LockCallbacks
from sandlot.core.activity import ActivityTracker
from sandlot.core.context import Context
from sandlot.core.interrupts import Interrupts
from sandlot.core.sandboxes import deadlines
from sandlot.model import validation
from sandlot.model.errors import Conflict, NotFound, SandlotError
from sandlot.model.events import SYSTEM, Event
from sandlot.model.identity import Caller, Scope
from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Diagnostic, Sandbox, SandboxQuery, SandboxRef, State, not_found
from sandlot.store.interface import NameTaken

log = logging.getLogger(__name__)

T = TypeVar("T")


class SandboxRecords:
    # Called for a sandbox that another server left partly changed.
    on_abandoned: Callable[[UUID], Awaitable[None]]

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self.interrupts = Interrupts()
        callbacks = LockCallbacks(
            lambda id: self.on_abandoned(UUID(id)), lambda id: self.interrupts.interrupting(UUID(id))
        )
        self.locks = context.coordinator.locks("sandboxes", callbacks)  # by id
        # For other operations that must be serialized.
        self.keyed_locks = context.coordinator.locks("turns")
        self.activity = ActivityTracker(context, self.locks)
        # The reaper sleeps until `next_reap_at`, and is woken if a timer expires earlier.
        self.next_reap_at = math.inf
        self.wake_reaper = asyncio.Event()

    async def get(
        self, caller: Caller, ref: SandboxRef, scope: Scope = Scope.READ, *, detached: bool = False
    ) -> Sandbox:
        """Return a sandbox if the caller may access it.

        All callers pass this check. The operator can access any sandbox by id.
        """
        return self.activity.with_local_activity(await self.get_stored(caller, ref, scope, detached=detached))

    async def get_stored(
        self, caller: Caller, ref: SandboxRef, scope: Scope, *, detached: bool = False
    ) -> Sandbox:
        """Like `get`, but `active_at` may be a few seconds out of date."""
        validation.require_scope(caller, scope)
        sandbox = await (
            self._store.get(ref) if isinstance(ref, UUID) else self._store.by_name(caller.owner, ref)
        )
        if not sandbox or not (caller.is_operator or sandbox.owner == caller.owner):
            raise not_found(ref)
        if sandbox.state is State.DETACHED and not detached:
            raise not_found(ref)
        return sandbox

    async def find(self, caller: Caller, query: SandboxQuery, *, everyone: bool = False) -> list[Sandbox]:
        validation.require_scope(caller, Scope.READ)
        if everyone:
            validation.require_operator(caller)
        found = await self._store.find(replace(query, owner=None if everyone else caller.owner))
        return [self.activity.with_local_activity(sandbox) for sandbox in found]

    async def change(
        self,
        id: UUID,
        work: Callable[[Sandbox], Awaitable[T]],
        *,
        detached: bool = False,
        urgent: bool = False,
    ) -> T:
        """Run `work` on the current record under the sandbox's lock, even if the caller disconnects.

        An `urgent` change interrupts a slow start instead of waiting for it.
        """

        async def run_locked() -> T:
            async with self.locks.hold(id, urgent=urgent):
                sandbox = await self._store.read_consistent(id)
                if not sandbox or (sandbox.state is State.DETACHED and not detached):
                    raise not_found(id)
                return await work(self.activity.with_local_activity(sandbox))

        with self.interrupts.interrupting(id) if urgent else nullcontext():
            return await self._context.tasks.shield(run_locked())

    async def wait_for_pending_change(self, sandbox: Sandbox) -> Sandbox:
        """If the sandbox is running and being changed, wait and return the new record.

        Otherwise return it unchanged.
        """
        if sandbox.state is not State.RUNNING or sandbox.id not in self.locks:
            return sandbox
        await self.locks.wait_until_released(sandbox.id)
        latest = await self._store.read_consistent(sandbox.id)
        if not latest or latest.owner != sandbox.owner:
            raise not_found(sandbox.id)
        return self.activity.with_local_activity(latest)

    async def change_each(
        self, sandboxes: Iterable[Sandbox], work: Callable[[Sandbox], Awaitable[None]]
    ) -> None:
        """Change the sandboxes concurrently, as urgent changes.

        A failure is logged and does not affect the others.
        """

        async def change(id: UUID) -> None:
            try:
                with suppress(NotFound):
                    await self.change(id, work, urgent=True)
            except SandlotError as error:
                log.error("could not %s %s: %s", work.__name__, id, error)

        await asyncio.gather(*(change(sandbox.id) for sandbox in sandboxes))

    async def change_as_caller(
        self,
        caller: Caller,
        ref: SandboxRef,
        work: Callable[[Sandbox], Awaitable[T]],
        *,
        scope: Scope = Scope.WRITE,
        detached: bool = False,
        urgent: bool = False,
    ) -> T:
        found = await self.get_stored(caller, ref, scope, detached=detached)

        async def checked(sandbox: Sandbox) -> T:
            if sandbox.owner != found.owner:  # deleted meanwhile, and its id taken by another tenant
                raise not_found(ref)
            return await work(sandbox)

        return await self.change(found.id, checked, detached=detached, urgent=urgent)

    async def save(
        self,
        sandbox: Sandbox,
        events: Sequence[Event] = (),
        admit: Callable[[TenantUsage], None] | None = None,
    ) -> Sandbox:
        now = self._context.now()
        sandbox = replace(
            sandbox, updated_at=now, due_at=min(deadlines.expiry_times(sandbox, now).values(), default=None)
        )
        try:
            await self._store.save(sandbox, events, admit)
        except NameTaken:
            message = f"you already have a sandbox named {sandbox.name}. Choose another name."
            raise Conflict(message, code="name_taken", field="name") from None
        self.schedule_reaper(sandbox)
        return sandbox

    def schedule_reaper(self, sandbox: Sandbox) -> None:
        """Wake the reaper if this sandbox is due before its next run."""
        if sandbox.due_at is not None and sandbox.due_at < self.next_reap_at:
            self.wake_reaper.set()

    def event(self, sandbox: Sandbox, type: str, actor: str = SYSTEM, **data: Any) -> Event:
        return Event(type, self._context.now(), sandbox.owner, actor, sandbox.id, data=data)

    def transition(
        self,
        sandbox: Sandbox,
        state: State,
        type: str,
        actor: str,
        reason: str = "request",
        diagnostic: Diagnostic | None = None,
        at: float | None = None,
    ) -> tuple[Sandbox, list[Event]]:
        """Return the record in its new state, and the events to save with it."""
        now = self._context.now() if at is None else at
        events = [
            Event(type, self._context.now(), sandbox.owner, actor, sandbox.id, state, {"reason": reason})
        ]
        if sandbox.running_since is not None:
            events.append(
                self._billing_event(sandbox, sandbox.running_since, max(now, sandbox.running_since))
            )
        changes: dict[str, Any] = {"running_since": None}
        if sandbox.state is State.PAUSED:
            changes.update(hibernate_at=None, hibernated=False)
        if state is State.RUNNING:
            started = sandbox.started_at if sandbox.state is State.PAUSED else now
            changes.update(
                running_since=now, active_at=now, started_at=started, stopped_at=None, exit_code=None
            )
            changes.update(clocks=deadlines.on_wake(sandbox.clocks, now))
        elif state is not State.PAUSED and sandbox.state in (State.RUNNING, State.PAUSED):
            changes.update(stopped_at=now)
        if sandbox.state is State.RUNNING and state is not State.RUNNING:
            changes.update(clocks=deadlines.reset_retention(sandbox.clocks, now))
        return replace(sandbox, state=state, reason=reason, diagnostic=diagnostic, **changes), events

    def _billing_event(self, sandbox: Sandbox, start: float, end: float) -> Event:
        spec = sandbox.spec
        return self.event(
            sandbox,
            "billing.sandbox-hour",
            seconds=round(end - start, 3),
            hours=(end - start) / 3600,
            tier=spec.tier,
            cpu=spec.limits.cpu,
            memory_mb=spec.limits.memory_mb,
            disk_mb=spec.disk_mb,
        )

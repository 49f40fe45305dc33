"""Operations on an existing sandbox."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import asdict, replace
from typing import Literal

from sandlot.backends.interface import Capability
from sandlot.core.auth.access_tokens import AccessTokens
from sandlot.core.context import Context
from sandlot.core.limits import check_limits, default_disk_mb, default_limits
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes import deadlines
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.lifecycle import Lifecycle, wrong_state
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid
from sandlot.model.events import SYSTEM
from sandlot.model.identity import Caller, Scope
from sandlot.model.requests import Resize, SandboxUpdate
from sandlot.model.sandbox import Limits, Sandbox, SandboxQuery, SandboxRef, State, Tier, Timers

__all__ = ["Sandboxes", "default_disk_mb", "default_limits"]

_NO_RESIZE = Resize()

_USABLE = frozenset((State.CREATING, State.RUNNING, State.PAUSED, State.STOPPED))


def _extend_deadline(timers: Timers, until: float) -> Timers:
    """Extend the soft deadline, or else the hard one, to at least `until`. Adds no new deadline."""
    if timers.soft_deadline is not None:
        return replace(timers, soft_deadline=max(timers.soft_deadline, until))
    if timers.hard_deadline is not None:
        return replace(timers, hard_deadline=max(timers.hard_deadline, until))
    return timers


class Sandboxes:
    def __init__(
        self, context: Context, records: SandboxRecords, lifecycle: Lifecycle, access: SandboxAccess
    ) -> None:
        self._context = context
        self._access = access
        self._records = records
        self._lifecycle = lifecycle
        self.get = records.get
        self.find = records.find
        self.tokens = AccessTokens(context)

    def max_processes(self, sandbox: Sandbox) -> int | None:
        """The process limit to display, or None if the backend does not enforce it."""
        enforced = Capability.PROCESS_LIMIT in self._context.backend.capabilities
        return sandbox.spec.limits.max_processes if enforced else None

    async def start(self, caller: Caller, ref: SandboxRef) -> Sandbox:
        """Start a stopped sandbox, or resume a paused one."""
        return await self._records.change_as_caller(
            caller, ref, lambda it: self._lifecycle.start_or_resume(it, caller.name)
        )

    async def connect(
        self, caller: Caller, ref: SandboxRef, seconds: float, cold: bool = False, size: Resize = _NO_RESIZE
    ) -> Sandbox:
        """Keep the sandbox running for at least `seconds` more, starting or resuming it if needed.

        With `cold`, a paused sandbox loses its memory. A sandbox that is not running gets the new `size`.
        """
        validation.check_seconds("the timeout", seconds)

        async def work(sandbox: Sandbox) -> Sandbox:
            limits = self._resized_limits(sandbox, size, cold)
            if cold and sandbox.state is State.PAUSED:
                sandbox = await self._lifecycle.stop(sandbox, caller.name)
            if sandbox.state is not State.PAUSED:  # it starts with the new limits
                sandbox = replace(sandbox, spec=replace(sandbox.spec, limits=limits))
            had_deadline = sandbox.clocks.hard_deadline is not None
            sandbox = await self._lifecycle.start_or_resume(sandbox, caller.name)
            if limits != sandbox.spec.limits:
                await self._context.backend.set_limits(sandbox.machine, limits)
                sandbox = replace(sandbox, spec=replace(sandbox.spec, limits=limits))
                sandbox = await self._save(
                    caller, sandbox, sandbox.clocks, "sandbox.updated", fields=["limits"]
                )
            timers, until = sandbox.clocks, self._context.now() + seconds
            # the resume added this deadline, so it may shrink
            if timers.hard_deadline is not None and not had_deadline:
                timers = replace(timers, hard_deadline=until)
            timers = _extend_deadline(timers, until)
            if timers == sandbox.clocks:
                return sandbox
            return await self._save(caller, sandbox, timers, "sandbox.timeout-set", seconds=seconds)

        found = await self.get(caller, ref, Scope.READ if Scope.READ in caller.scopes else Scope.WRITE)
        if (
            found.state is State.RUNNING
            and size == _NO_RESIZE
            and _extend_deadline(found.clocks, self._context.now() + seconds) == found.clocks
        ):
            return found
        return await self._records.change_as_caller(caller, found.id, work)

    async def get_environment(self, caller: Caller, ref: SandboxRef) -> dict[str, str]:
        """The environment variables, without credentials. Needs the exec scope, which could print them."""
        spec = (await self._records.get(caller, ref, Scope.EXEC)).spec
        return spec.image.env | spec.env

    async def update_environment(self, caller: Caller, ref: SandboxRef, env: dict[str, str]) -> None:
        """Add or replace environment variables permanently. Running processes are not affected."""
        validation.require_scope(caller, Scope.EXEC)  # a variable such as BASH_ENV can run commands

        async def work(sandbox: Sandbox) -> None:
            if sandbox.state is State.DELETING:
                raise wrong_state(sandbox, "change")
            spec = replace(sandbox.spec, env=sandbox.spec.env | env)
            validation.check_environment(spec.env)
            event = self._records.event(sandbox, "sandbox.updated", caller.name, fields=["env"])
            await self._records.save(replace(sandbox, spec=spec), [event])

        await self._records.change_as_caller(caller, ref, work)

    async def find_or_create_for_project(
        self,
        caller: Caller,
        project: str,
        create: Callable[[], Awaitable[Sandbox]],
    ) -> tuple[Sandbox, bool]:
        """Return the newest usable sandbox of the project, creating one if needed, and whether it is new."""
        validation.require_scope(caller, Scope.WRITE)
        if not project:
            raise Invalid("the external project id must not be empty.")

        async def run_locked() -> tuple[Sandbox, bool]:
            async with self._records.keyed_locks.hold_local(("project", caller.owner, project)):
                query = SandboxQuery(states=_USABLE, external_project_id=project, limit=1)
                found = await self._records.find(caller, query)
                return (found[0], False) if found else (await create(), True)

        # Another server's list may lack a sandbox that was just created.
        self._context.coordinator.require_leader()
        # A create continues after its caller disconnects, so the lock must be held that long too.
        return await self._context.tasks.shield(run_locked())

    @asynccontextmanager
    async def keep_running(self, caller: Caller, ref: SandboxRef, scope: Scope) -> AsyncIterator[Sandbox]:
        """Wake the sandbox if it has auto_resume, and count it as active until the block ends."""
        async with self._access.enter(caller, ref, scope) as (sandbox, _):
            yield sandbox

    def _resized_limits(self, sandbox: Sandbox, size: Resize, cold: bool) -> Limits:
        """Validate a resize, and return the limits to resume with."""
        old = sandbox.spec.limits
        new = replace(old, **{name: value for name, value in asdict(size).items() if value is not None})
        if new == old:
            return old
        if sandbox.state is State.RUNNING:
            raise Conflict(
                "a sandbox's size changes only when it resumes. Pause it first.", code="invalid_state"
            )
        check_limits(new, self._context.settings)
        self._context.backend.check_limits(new)
        if sandbox.state is State.PAUSED and not cold:
            self._context.backend.require_capability(Capability.LIMIT_CHANGES)
            if new.memory_mb < old.memory_mb:
                message = f"memory_mb must be at least {old.memory_mb}, unless the sandbox is rebooted."
                raise Invalid(message, field="memory_mb")
        return new

    async def pause_or_stop(
        self, caller: Caller, ref: SandboxRef, *, keep_memory: bool, keep_deadline: bool
    ) -> Sandbox:
        """Pause or stop a running sandbox. Without `keep_deadline`, its hard TTL is off until it resumes."""

        async def work(sandbox: Sandbox) -> Sandbox:
            if sandbox.state is not State.RUNNING:
                raise wrong_state(sandbox, "pause")
            if not keep_deadline:
                sandbox = replace(sandbox, clocks=replace(sandbox.clocks, hard_deadline=None))
            return await (self._lifecycle.pause if keep_memory else self._lifecycle.stop)(
                sandbox, caller.name
            )

        return await self._records.change_as_caller(caller, ref, work)

    async def pause(self, caller: Caller, ref: SandboxRef) -> Sandbox:
        return await self._records.change_as_caller(
            caller, ref, lambda it: self._lifecycle.pause(it, caller.name)
        )

    async def stop(self, caller: Caller, ref: SandboxRef) -> Sandbox:
        return await self._records.change_as_caller(
            caller, ref, lambda it: self._lifecycle.stop(it, caller.name), urgent=True
        )

    async def stop_all(self) -> None:
        """Stop all tenants' sandboxes at shutdown. Hibernated ones have no processes to stop."""

        async def stop(sandbox: Sandbox) -> None:
            if sandbox.state in live and not sandbox.hibernated:
                await self._lifecycle.stop(sandbox, SYSTEM, "shutdown")

        live = frozenset((State.CREATING, State.RUNNING, State.PAUSED))
        await self._records.change_each(await self._context.store.find(SandboxQuery(states=live)), stop)

    async def delete(self, caller: Caller, ref: SandboxRef) -> None:
        await self._records.change_as_caller(
            caller, ref, lambda it: self._lifecycle.delete(it, caller.name), urgent=True
        )

    async def detach(self, caller: Caller, ref: SandboxRef) -> None:
        await self._records.change_as_caller(
            caller, ref, lambda it: self._lifecycle.detach(it, caller.name), urgent=True
        )

    async def update(self, caller: Caller, ref: SandboxRef, changes: SandboxUpdate) -> Sandbox:
        async def work(sandbox: Sandbox) -> Sandbox:
            spec, timers, now = sandbox.spec, sandbox.clocks, self._context.now()
            if changes.tier not in (None, spec.tier):
                raise Conflict(
                    "a sandbox's tier cannot change. Create another, and export and import the files.",
                    code="tier_is_fixed",
                )
            if changes.name is not None:
                validation.check_name(changes.name)
                sandbox = replace(sandbox, name=changes.name)
            if changes.labels is not None:
                validation.check_labels(changes.labels)
                spec = replace(spec, labels=changes.labels)
            if changes.notes is not None:
                spec = replace(spec, notes=spec.notes | changes.notes)
            if changes.auto_resume is not None:
                spec = replace(spec, auto_resume=changes.auto_resume)
            if changes.idle_seconds is not None:
                deadlines.check_timers(Timers(changes.idle_seconds), spec.tier)
                timers = replace(timers, idle_seconds=changes.idle_seconds)
                sandbox = replace(sandbox, active_at=now)
            if changes.ttl_seconds is not None:
                timers = deadlines.reset_ttl(replace(timers, ttl_seconds=changes.ttl_seconds), now)
            if changes.hard_ttl_seconds is not None:
                timers = replace(timers, hard_ttl_seconds=changes.hard_ttl_seconds, grace_seconds=0)
                timers = deadlines.reset_hard_ttl(timers, now)
            if changes.retention_seconds is not None:
                timers = replace(timers, retention_seconds=changes.retention_seconds)
                timers = deadlines.reset_retention(timers, now)
            if {changes.ttl_seconds, changes.hard_ttl_seconds, changes.retention_seconds} != {None}:
                deadlines.check_timers(timers, spec.tier)
            changed = [name for name in changes.__dataclass_fields__ if getattr(changes, name) is not None]
            return await self._save(
                caller, replace(sandbox, spec=spec), timers, "sandbox.updated", fields=changed
            )

        return await self._records.change_as_caller(caller, ref, work)

    async def refresh(self, caller: Caller, ref: SandboxRef, soft_seconds: float | None = None) -> Sandbox:
        """Reset both TTLs, and resume the sandbox if its TTL paused it."""

        async def work(sandbox: Sandbox) -> Sandbox:
            now = self._context.now()
            timers = deadlines.reset_ttls(sandbox.clocks, now)
            if soft_seconds is not None:
                validation.check_seconds("duration_seconds", soft_seconds)
                timers = replace(timers, soft_deadline=now + soft_seconds)
            sandbox = await self._save(caller, sandbox, timers, "sandbox.refreshed")
            if sandbox.state is State.PAUSED and sandbox.reason == "ttl":
                return await self._lifecycle.start_or_resume(sandbox, caller.name, "refresh")
            return sandbox

        return await self._records.change_as_caller(caller, ref, work)

    async def set_timeout(
        self,
        caller: Caller,
        ref: SandboxRef,
        seconds: float,
        action: Literal["pause", "delete"] | None = None,
        grace: float = 0,
    ) -> Sandbox:
        """Set a deadline to `seconds` from now, which may shorten or extend it.

        With no `action`, this sets the soft deadline if the sandbox has one or is persistent. Otherwise it
        sets the hard deadline.
        """
        validation.check_seconds("the timeout", seconds)

        async def work(sandbox: Sandbox) -> Sandbox:
            timers, deadline = sandbox.clocks, self._context.now() + seconds
            persistent = sandbox.spec.tier is Tier.PERSISTENT
            if action == "pause" or (action is None and (persistent or timers.soft_deadline is not None)):
                timers = replace(timers, ttl_seconds=seconds or timers.ttl_seconds, soft_deadline=deadline)
            elif persistent:
                raise Conflict("a persistent sandbox is never deleted by a timer.", code="tier_is_fixed")
            else:
                length = seconds or timers.hard_ttl_seconds
                timers = replace(timers, hard_ttl_seconds=length, hard_deadline=deadline, grace_seconds=grace)
            return await self._save(caller, sandbox, timers, "sandbox.timeout-set", seconds=seconds)

        return await self._records.change_as_caller(caller, ref, work)

    async def keep_alive(self, caller: Caller, ref: SandboxRef, until: float) -> Sandbox:
        """Postpone the idle stop, by at most `max_keepalive`. The TTLs still apply."""

        async def work(sandbox: Sandbox) -> Sandbox:
            now = self._context.now()
            if not until > now:
                raise Invalid("a keepalive must end in the future.", field="until")
            timers = replace(
                sandbox.clocks, keepalive_until=min(until, now + self._context.settings.max_keepalive)
            )
            return await self._save(caller, sandbox, timers, "sandbox.keepalive")

        return await self._records.change_as_caller(caller, ref, work)

    async def _save(
        self, caller: Caller, sandbox: Sandbox, timers: Timers, type: str, **data: object
    ) -> Sandbox:
        if sandbox.state is State.DELETING:
            raise wrong_state(sandbox, "change")
        event = self._records.event(sandbox, type, caller.name, **data)
        return await self._records.save(replace(sandbox, clocks=timers), [event])

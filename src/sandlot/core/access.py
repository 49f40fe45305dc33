"""Getting inside a sandbox: whose it is, waking it, and counting the visit as activity."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from sandlot.backends.guest import Guest
from sandlot.core.context import Context
from sandlot.core.lifecycle import Lifecycle
from sandlot.core.records import Records, Ref
from sandlot.model.errors import NotRunning
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State

T = TypeVar("T")


def _not_running(sandbox: Sandbox) -> NotRunning:
    advice = {State.PAUSED: "Resume it", State.DELETING: "Create another"}.get(sandbox.state, "Start it")
    resting = sandbox.state in (State.PAUSED, State.STOPPED)
    optional = ", or set auto_resume" if resting and not sandbox.spec.auto_resume else ""
    return NotRunning(f"the sandbox is {sandbox.state}. {advice} first{optional}.", state=sandbox.state)


class Access:
    def __init__(self, context: Context, records: Records, lifecycle: Lifecycle) -> None:
        self._backend = context.backend
        self._records = records
        self._lifecycle = lifecycle

    @asynccontextmanager
    async def enter(self, caller: Caller, ref: Ref, scope: Scope) -> AsyncIterator[tuple[Sandbox, Guest]]:
        """The sandbox, running, and not idle until the block ends. Callers at once share one wake."""
        async with self.hold(await self._records.get(caller, ref, scope), caller.name) as entered:
            yield entered

    enter_at_rest = enter

    @asynccontextmanager
    async def hold(
        self, sandbox: Sandbox, actor: str, may_wake: bool = True
    ) -> AsyncIterator[tuple[Sandbox, Guest]]:
        """As `enter`, for someone whose right to it has been checked."""

        async def wake(sandbox: Sandbox) -> Sandbox:
            if may_wake and sandbox.spec.auto_resume and sandbox.state in (State.PAUSED, State.STOPPED):
                return await self._lifecycle.wake(sandbox, actor, "access")
            if sandbox.state is not State.RUNNING:
                raise _not_running(sandbox)
            return sandbox

        # Held first: an idle stop that has not begun now never will, and one that has is waited for.
        with self._records.activity.hold(sandbox.id):
            if sandbox.state is not State.RUNNING or sandbox.id in self._records.locks:
                sandbox = await self._records.change_for(Caller(sandbox.owner), sandbox.id, wake)
            yield sandbox, self._backend.guest(sandbox.machine)

    async def peek(self, caller: Caller, ref: Ref, scope: Scope, read: Callable[[Guest], Awaitable[T]]) -> T:
        """Read something small. It is not activity, and a stopped sandbox stays stopped."""
        sandbox = await self._records.get(caller, ref, scope)

        async def visit(sandbox: Sandbox) -> list[T]:
            at_rest = sandbox.state in (State.STOPPED, State.FAILED) and sandbox.started_at is not None
            return [await self._lifecycle.visit(sandbox, read)] if at_rest else []

        if sandbox.state is State.RUNNING:
            try:
                return await read(self._backend.guest(sandbox.machine))
            except NotRunning:
                await self._lifecycle.notice_exit(sandbox.machine)
        if visited := await self._records.change_for(caller, sandbox.id, visit, scope=scope):
            return visited[0]
        async with self.enter(caller, sandbox.id, scope) as (_, guest):
            return await read(guest)

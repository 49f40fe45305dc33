"""Access to a sandbox's agent: checks ownership, resumes the sandbox and records activity."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from sandlot.backends.guest import Guest
from sandlot.core.context import Context
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.model.errors import NotRunning
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State

T = TypeVar("T")

_POLL_INTERVAL = 0.05  # seconds between polls of an agent that is still starting


def _is_stopped_with_disk(sandbox: Sandbox) -> bool:
    """Whether the sandbox has a disk but no processes."""
    return sandbox.state in (State.STOPPED, State.FAILED) and sandbox.started_at is not None


def _not_running(sandbox: Sandbox) -> NotRunning:
    advice = {State.PAUSED: "Resume it", State.DELETING: "Create another"}.get(sandbox.state, "Start it")
    resumable = sandbox.state in (State.PAUSED, State.STOPPED)
    optional = ", or set auto_resume" if resumable and not sandbox.spec.auto_resume else ""
    return NotRunning(f"the sandbox is {sandbox.state}. {advice} first{optional}.", state=sandbox.state)


class SandboxAccess:
    def __init__(self, context: Context, records: SandboxRecords, lifecycle: Lifecycle) -> None:
        self._backend = context.backend
        self._tasks = context.tasks
        self._records = records
        self._lifecycle = lifecycle

    @asynccontextmanager
    async def enter(
        self, caller: Caller, ref: SandboxRef, scope: Scope
    ) -> AsyncIterator[tuple[Sandbox, Guest]]:
        """Yield the running sandbox and its guest, and keep it active until the block ends.

        Concurrent requests trigger one resume.
        """
        async with self.enter_authorized(
            await self._records.get_stored(caller, ref, scope), caller.name
        ) as entered:
            yield entered

    @asynccontextmanager
    async def enter_for_files(
        self, caller: Caller, ref: SandboxRef, scope: Scope
    ) -> AsyncIterator[tuple[Sandbox, Guest]]:
        """Like `enter`, for file calls. A stopped sandbox is booted temporarily and stays `stopped`.

        The temporary boot runs in its own task, so a delete can end it while the block waits on a slow
        client.
        """
        sandbox = await self._records.get(caller, ref, scope)
        entered: asyncio.Future[tuple[Sandbox, Guest] | None] = asyncio.get_running_loop().create_future()
        left, ended = asyncio.Event(), asyncio.Event()

        async def boot_if_stopped(sandbox: Sandbox) -> None:
            async def hold_open(guest: Guest) -> None:
                entered.set_result((sandbox, guest))
                await left.wait()

            try:
                if _is_stopped_with_disk(sandbox) and not left.is_set():
                    await self._lifecycle.boot_temporarily(sandbox, hold_open, files=True)
            finally:
                ended.set()

        async def run_locked() -> tuple[Sandbox, Guest] | None:
            await self._records.change_as_caller(caller, sandbox.id, boot_if_stopped, scope=scope)
            return None

        if (await self._records.wait_for_pending_change(sandbox)).state is not State.RUNNING:
            try:
                if result := await self._tasks.shield(run_locked(), entered):
                    yield result
                    left.set()
                    await ended.wait()  # until the writes have reached the disk
                    return
            finally:
                left.set()
        async with self.enter(caller, sandbox.id, scope) as running:
            yield running

    @asynccontextmanager
    async def enter_authorized(
        self, sandbox: Sandbox, actor: str, may_wake: bool = True
    ) -> AsyncIterator[tuple[Sandbox, Guest]]:
        """Like `enter`, for a caller that is already authorized."""

        async def wake(sandbox: Sandbox) -> Sandbox:
            if may_wake and sandbox.spec.auto_resume and sandbox.state in (State.PAUSED, State.STOPPED):
                return await self._lifecycle.start_or_resume(sandbox, actor, "access")
            if sandbox.state is not State.RUNNING:
                raise _not_running(sandbox)
            return sandbox

        # Hold activity first. This prevents a new idle stop; one in progress is awaited below.
        with self._records.activity.hold(sandbox.id):
            sandbox = await self._records.wait_for_pending_change(sandbox)
            if sandbox.state is not State.RUNNING:
                sandbox = await self._records.change_as_caller(Caller(sandbox.owner), sandbox.id, wake)
            yield sandbox, self._backend.guest(sandbox.machine)

    async def inspect(
        self, caller: Caller, ref: SandboxRef, scope: Scope, read: Callable[[Guest], Awaitable[T]]
    ) -> T:
        """Run a small read against the guest. It is not activity, and a stopped sandbox stays stopped.

        A starting sandbox is read as soon as its agent answers.
        """
        sandbox = await self._records.get(caller, ref, scope)

        async def boot_if_stopped(sandbox: Sandbox) -> list[T]:
            return (
                [await self._lifecycle.boot_temporarily(sandbox, read)]
                if _is_stopped_with_disk(sandbox)
                else []
            )

        while sandbox.state is State.CREATING:
            with suppress(NotRunning):
                return await read(self._backend.guest(sandbox.machine))
            await asyncio.sleep(_POLL_INTERVAL)
            sandbox = await self._records.get(caller, sandbox.id, scope)
        if sandbox.state is State.RUNNING:
            try:
                return await read(self._backend.guest(sandbox.machine))
            except NotRunning:
                await self._lifecycle.on_machine_exit(sandbox.machine)
        if result := await self._records.change_as_caller(caller, sandbox.id, boot_if_stopped, scope=scope):
            return result[0]
        async with self.enter(caller, sandbox.id, scope) as (_, guest):
            return await read(guest)

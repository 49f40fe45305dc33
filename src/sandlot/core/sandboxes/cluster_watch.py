"""Reacts to changes that other replicas, or the cluster itself, make to sandboxes."""

import asyncio
from contextlib import suppress
from uuid import UUID

from sandlot.core.background_tasks import retry_on_outage
from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.network.previews import Previews
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.core.sandboxes.startup_commands import StartupCommands
from sandlot.model.errors import NotRunning
from sandlot.model.sandbox import Sandbox, SandboxQuery, State

_PAGE_SIZE = 200
_LIVE_STATES = (State.RUNNING, State.PAUSED)


class ClusterWatch:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        lifecycle: Lifecycle,
        startups: StartupCommands,
        credentials: Credentials,
        previews: Previews,
    ) -> None:
        self._context = context
        self._records = records
        self._lifecycle = lifecycle
        self._startups = startups
        self._credentials = credentials
        self._previews = previews
        context.store.on_remote_change = self._on_remote_change

    async def take_over(self) -> None:
        """Watch all sandboxes as the new leader. Connects only to agents that run a main command."""
        before = None
        while page := await self._context.store.find(SandboxQuery(before=before, limit=_PAGE_SIZE)):
            for sandbox in page:
                self._watch_sandbox(sandbox)
            before = page[-1].created_at, page[-1].id
            await asyncio.sleep(0)

    def _on_remote_change(self, id: UUID, sandbox: Sandbox | None) -> None:
        if sandbox:
            self._previews.close_disallowed(sandbox)
            if self._context.coordinator.is_leader:
                self._records.schedule_reaper(sandbox)
                self._watch_sandbox(sandbox)
                if sandbox.state is State.DELETING:  # perhaps deleted with kubectl, so due now
                    self._records.wake_reaper.set()

    def _watch_sandbox(self, sandbox: Sandbox) -> None:
        if sandbox.state in _LIVE_STATES:
            with suppress(NotRunning):  # the machine's exit is about to be reported
                self._startups.watch_main_command(sandbox)
            if sandbox.spec.provisioning.credentials:  # load them, so that their expiry is noticed
                self._context.tasks.spawn(self._credentials.active_for(sandbox), cancel_on_shutdown=True)
        elif (
            sandbox.started_at is not None
            and sandbox.stopped_at is None
            and sandbox.state is not State.FAILED
        ):
            # The record says that the sandbox has processes, but its state shows none.
            checking = retry_on_outage(lambda: self._lifecycle.on_machine_exit(sandbox.machine))
            self._context.tasks.spawn(checking, cancel_on_shutdown=True)

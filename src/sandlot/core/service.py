"""The core, put together. An API holds one of these and calls its parts."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Self

from sandlot.core.access import Access
from sandlot.core.admission import Admission
from sandlot.core.commands import Commands
from sandlot.core.context import Context
from sandlot.core.creation import Creation, default_disk_mb, default_limits
from sandlot.core.events import Events
from sandlot.core.files import Files
from sandlot.core.keys import Keys
from sandlot.core.lifecycle import Lifecycle
from sandlot.core.logs import Logs
from sandlot.core.metrics import Metrics
from sandlot.core.network import Network
from sandlot.core.owners import Owners
from sandlot.core.pool import Pool
from sandlot.core.pressure import Pressure
from sandlot.core.previews import Previews
from sandlot.core.quotas import Quotas
from sandlot.core.reaper import Reaper
from sandlot.core.records import Records
from sandlot.core.recovery import Recovery
from sandlot.core.runs import Runs
from sandlot.core.sandboxes import Sandboxes
from sandlot.core.summary import Summaries
from sandlot.core.webhooks import Webhooks


class Core:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.settings = settings = context.settings
        self.keys = Keys(context)
        self.quotas = Quotas(context)
        self.events = Events(context)
        self.records = records = Records(context)
        self.admission = admission = Admission(context, self.quotas)
        self.network = network = Network(context, records)
        self.lifecycle = lifecycle = Lifecycle(context, records, admission, network)
        self.pool = Pool(context, admission, "base", default_disk_mb(settings), default_limits(settings))
        self.create = Creation(context, records, admission, self.pool, lifecycle, network).create
        self.sandboxes = Sandboxes(context, records, lifecycle)
        self.owners = Owners(context, records, lifecycle)
        self.access = Access(context, records, lifecycle)
        self.commands = Commands(context, records, self.access)
        self.files = Files(self.access)
        self.previews = Previews(context, records, self.access)
        self.runs = Runs(context, records, lifecycle, self.commands, self.create)
        self.logs = Logs(records, self.access)
        self.metrics = Metrics(context, records, self.events)
        self.summaries = Summaries(context, self.quotas, admission)
        self.webhooks = Webhooks(context, records, self.events)
        self.reaper = Reaper(context, records, lifecycle)
        self.pressure = Pressure(context, records, lifecycle, self.pool)
        self._recovery = Recovery(context, records, lifecycle, network)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Recover, and keep the background work going. Sandboxes go on running after the block."""
        context = self.context
        async with AsyncExitStack() as stack:
            stack.push_async_callback(context.store.close)
            machines = await context.backend.open(self._on_exit)
            stack.push_async_callback(context.backend.close)
            await stack.enter_async_context(self.network.running())
            stack.push_async_callback(self.pool.drain)
            stack.push_async_callback(self.records.activity.flush)
            stack.push_async_callback(self.webhooks.close)
            stack.push_async_callback(context.tasks.close)
            await self._recovery.reconcile(machines)
            await self.webhooks.open()
            await self.runs.open()
            stack.callback(self.runs.close)

            self.pool.start()
            context.tasks.repeat(self.reaper.look, self.records.sooner)
            for chore in (
                self.records.activity.flush,
                self.pressure.relieve_memory,
                self.pressure.relieve_disk,
                self.events.trim,
                self.metrics.sample,
                self._recovery.beat,
            ):
                context.tasks.repeat(chore)
            yield self

    def _on_exit(self, machine: str) -> None:
        self.pool.lose(machine)
        self.context.tasks.spawn(self.lifecycle.notice_exit(machine))

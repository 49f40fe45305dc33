"""Builds the core's services and connects them. Each API calls them through `Core`."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Self

from sandlot.backends.interface import Capability, MachineStatus
from sandlot.core.auth.service import ApiKeys
from sandlot.core.background_tasks import retry_on_outage
from sandlot.core.coding_agents.chats import Chats
from sandlot.core.coding_agents.service import AgentTasks
from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.events import Events
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.exec.runs import Runs
from sandlot.core.exec.service import Commands
from sandlot.core.files.service import Files
from sandlot.core.idempotency.service import IdempotentRequests
from sandlot.core.images.images import Images
from sandlot.core.images.service import Templates
from sandlot.core.interpreter.service import Interpreter
from sandlot.core.monitoring.service import Logs, Metrics, Probes
from sandlot.core.network.service import EgressPolicies, PortMappings, Previews
from sandlot.core.pools.service import Pools, SharedPools
from sandlot.core.provisioning.service import Provisioner
from sandlot.core.quotas.admission import Admission
from sandlot.core.quotas.service import Quotas, UsageSummaries
from sandlot.core.records import SandboxRecords
from sandlot.core.repls.service import Repls
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.cluster_watch import ClusterWatch
from sandlot.core.sandboxes.create import SandboxCreator
from sandlot.core.sandboxes.create_requests import CreateResolver
from sandlot.core.sandboxes.external_owners import ExternalOwners
from sandlot.core.sandboxes.guest_setup import GuestSetup
from sandlot.core.sandboxes.hibernation import Hibernation
from sandlot.core.sandboxes.host_pressure import HostPressure
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.core.sandboxes.reaper import Reaper
from sandlot.core.sandboxes.recovery import Recovery
from sandlot.core.sandboxes.service import Sandboxes
from sandlot.core.sandboxes.startup_commands import StartupCommands
from sandlot.core.status import ServerStatus
from sandlot.core.storage.service import Forks, Snapshots, Volumes
from sandlot.core.webhooks.service import Webhooks
from sandlot.model.errors import Unavailable

__all__ = ["Capability", "Core"]

log = logging.getLogger(__name__)


class Core:
    """Its public attributes are the settings, the clock and the services. Adapters use nothing else."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.settings = context.settings
        self.now = context.now
        self.keys = ApiKeys(context)
        self.quotas = Quotas(context)
        self.events = Events(context)
        self.idempotency = IdempotentRequests(context)
        self._records = records = SandboxRecords(context)
        self._admission = admission = Admission(context, self.quotas)
        self.server = ServerStatus(context, admission)

        # Services that set up a sandbox as it starts
        self.credentials = credentials = Credentials(context, records)
        environments = CommandEnvironments(credentials)
        self.network = network = EgressPolicies(context, records, credentials)
        self.volumes = volumes = Volumes(context, records, admission)
        provisioner = Provisioner(context, records, credentials, environments)
        startups = StartupCommands(context, environments)
        guest_setup = GuestSetup(context, records, network, volumes, credentials, provisioner, startups)
        self._lifecycle = lifecycle = Lifecycle(context, records, admission, guest_setup)
        startups.on_completed = lifecycle.on_main_command_exit

        # Services that create sandboxes, and their sources
        self.pools = pools = (SharedPools if context.coordinator.replicated else Pools)(context, admission)
        self.images = images = Images(context, admission, credentials)
        self.templates = Templates(context, admission, images, pools, network)
        self.snapshots = Snapshots(context, records, admission, lifecycle)
        resolver = CreateResolver(context, self.templates, self.snapshots, network, volumes, provisioner)
        creator = SandboxCreator(context, records, admission, resolver, images, pools, guest_setup, lifecycle)
        self.create = creator.create
        self.forks = Forks(context, records, admission, lifecycle, credentials, creator)

        # Services that operate on existing sandboxes
        access = SandboxAccess(context, records, lifecycle)
        self.sandboxes = Sandboxes(context, records, lifecycle, access)
        self.hibernation = Hibernation(context, records, lifecycle)
        self.external_owners = ExternalOwners(context, records, lifecycle)
        self.commands = Commands(context, records, access, environments)
        self.agent_tasks = AgentTasks(context, records, access, credentials, environments)
        self.chats = Chats(context, records, self.agent_tasks)
        self.repls = Repls(context, records, access, self.commands)
        self.interpreter = Interpreter(context, records, access, environments)
        self.files = Files(access)
        self.previews = Previews(context, records, access)
        self.port_mappings = PortMappings(context, records, lifecycle, creator, self.previews.published)
        self.probes = Probes(access)
        self.runs = Runs(context, records, lifecycle, self.commands, self.create)
        self.logs = Logs(records, access)
        self.metrics = Metrics(context, records, self.events)
        self.usage_summaries = UsageSummaries(context, self.quotas, admission)
        self.webhooks = Webhooks(context, records, self.events)
        self._reaper = Reaper(context, records, lifecycle)
        self._pressure = HostPressure(context, records, lifecycle, pools)
        self._recovery = Recovery(context, records, lifecycle, guest_setup)
        self._cluster_watch = ClusterWatch(context, records, lifecycle, startups, credentials, self.previews)
        self.draining = False  # set when the server begins to shut down

    def check_ready(self) -> None:
        """Raises Unavailable unless a create could succeed here."""
        if self.draining:
            raise Unavailable("this server is shutting down. Retry on another server.", code="shutting_down")
        self._context.coordinator.check_membership()
        self._admission.check_host()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Recover state, and run the background work during the block. Sandboxes keep running afterwards."""
        context = self._context
        async with AsyncExitStack() as stack:
            stack.push_async_callback(context.coordinator.close)  # last, since only a member may write
            stack.push_async_callback(context.store.close)
            await context.store.open()
            machines = await context.backend.open(self._on_exit)
            stack.push_async_callback(context.backend.close)
            await context.coordinator.open()
            stack.push_async_callback(context.coordinator.step_down)
            await stack.enter_async_context(self.network.running())
            stack.push_async_callback(self.pools.drain)
            stack.push_async_callback(self._records.activity.flush)
            stack.push_async_callback(self.webhooks.close)
            stack.push_async_callback(context.tasks.close)
            await (
                self._start_as_replica()
                if context.coordinator.replicated
                else self._start_standalone(machines)
            )
            stack.callback(self._records.interrupts.close)
            stack.callback(self.runs.close)
            context.tasks.run_periodically(self._records.activity.flush)
            yield self

    @property
    def holds_locks(self) -> bool:
        """Whether a change to a sandbox is in progress on this server."""
        return bool(self._records.locks.in_use)

    def interrupt_waits(self) -> None:
        """Interrupt slow operations, such as a start, because the server is shutting down."""
        self._records.interrupts.close()

    async def _start_standalone(self, machines: dict[str, MachineStatus]) -> None:
        """Start as the only server. Any unfinished operation must have been left by a crash."""
        await self._recovery.reconcile(machines)
        await self.snapshots.open()
        await self.volumes.open()
        await self._start_leader_work()
        self.pools.start()
        for periodic_task in (
            self._pressure.relieve_memory,
            self._pressure.relieve_disk,
            self._recovery.heartbeat,
        ):
            self._context.tasks.run_periodically(periodic_task)

    async def _start_as_replica(self) -> None:
        """Start as one of several replicas, changing no state.

        A dead replica's unfinished work is recovered through the locks that it held.
        """

        async def become_leader() -> None:
            await self._context.coordinator.wait_until_elected()
            await self._start_leader_work()
            await retry_on_outage(self._cluster_watch.take_over)

        self.pools.start()
        await self.agent_tasks.watch_leader()
        self._context.tasks.spawn(become_leader(), cancel_on_shutdown=True)

    async def _start_leader_work(self) -> None:
        """Start the work that only the leader does, continuing from where the previous leader stopped."""
        coding_agents = self.agent_tasks, self.chats
        for service in self.webhooks, self.templates, self.images, *coding_agents, self.repls, self.runs:
            try:
                await retry_on_outage(service.open)
            except Exception:
                if not self._context.coordinator.replicated:
                    raise
                # Another replica would fail too.
                log.exception("could not start %s as the leader", type(service).__name__)
        self.idempotency.start_sweeping()
        self._context.coordinator.begin_leading()
        self.pools.start_as_leader()
        self._context.tasks.run_periodically(self._reaper.reap_due, self._records.wake_reaper)
        self._context.tasks.run_periodically(self.events.trim)
        self._context.tasks.run_periodically(self.metrics.sample_all)
        await retry_on_outage(self.chats.resume)

    def _on_exit(self, machine: str) -> None:
        self.pools.on_machine_exit(machine)
        if self._context.coordinator.is_leader:
            self._context.tasks.spawn(self._lifecycle.on_machine_exit(machine))

"""The setup that a started machine needs before its sandbox counts as running."""

from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.network.egress import EgressPolicies
from sandlot.core.provisioning.service import Provisioner
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.home_directories import set_home_directory
from sandlot.core.sandboxes.startup_commands import StartupCommands
from sandlot.core.storage.volumes import Volumes
from sandlot.model.guest import GuestPath
from sandlot.model.provisioning import Provisioning
from sandlot.model.requests import HomeDirectory
from sandlot.model.sandbox import Sandbox, Spec, State
from sandlot.model.templates import Startup


def needs_no_setup(spec: Spec, home: HomeDirectory | None = None) -> bool:
    """Whether a machine needs nothing but its limits and its network to be this sandbox."""
    return not (
        home
        or _overrides_user_or_workdir(spec)
        or spec.mounts
        or spec.provisioning != Provisioning()
        or spec.startup != Startup()
    )


def _overrides_user_or_workdir(spec: Spec) -> bool:
    return (spec.user, spec.workdir) != (spec.image.user, spec.image.workdir)


class GuestSetup:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        network: EgressPolicies,
        volumes: Volumes,
        credentials: Credentials,
        provisioner: Provisioner,
        startups: StartupCommands,
    ) -> None:
        self._backend = context.backend
        self._interrupts = records.interrupts
        self._network = network
        self._volumes = volumes
        self._credentials = credentials
        self._provisioner = provisioner
        self._startups = startups

    async def prepare_guest(
        self,
        sandbox: Sandbox,
        *,
        new: bool = False,
        home: HomeDirectory | None = None,
        memory_restored: bool = False,
    ) -> None:
        """Set up the guest after each start. A `new` sandbox is also provisioned, and may get a `home`.

        With `memory_restored`, or for a new copy with memory, its processes are already running.
        """
        spec = sandbox.spec
        if memory_restored := memory_restored or (new and spec.memory_copied):
            async with self._interrupts.interruptible(sandbox.id):
                await self._credentials.remove_inherited_files(sandbox)
        await self._network.apply_policy(sandbox)
        if needs_no_setup(spec, home):
            return
        await self._volumes.attach(sandbox)
        async with self._interrupts.interruptible(sandbox.id):
            guest = self._backend.guest(sandbox.machine)
            if home:
                await set_home_directory(guest, spec.user, home)
            if new and _overrides_user_or_workdir(spec):
                await guest.ensure_directory(GuestPath(spec.workdir, "/", spec.user))
            if new:
                await self._provisioner.provision(sandbox)
            else:
                await self._credentials.try_sync_files(sandbox)
            await self._startups.launch(sandbox, memory_restored=memory_restored)

    async def prepare_for_file_access(self, sandbox: Sandbox) -> None:
        """Set up a temporary boot: attach the volumes, but apply no network policy and start nothing."""
        await self._volumes.attach(sandbox)

    async def after_resume(self, sandbox: Sandbox) -> None:
        """Sync the credential files, which may have changed while the sandbox was paused."""
        await self._credentials.try_sync_files(sandbox)

    async def adopt(self, sandbox: Sandbox) -> None:
        """Take over a sandbox that an earlier server left running or paused."""
        await self._network.apply_policy(sandbox)
        if sandbox.state is State.RUNNING:
            await self._credentials.try_sync_files(sandbox)
        self._startups.watch_main_command(sandbox)

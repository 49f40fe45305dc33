"""The state of this server and its host, and what its backend supports."""

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.quotas.admission import Admission
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.usage import Headroom


class ServerStatus:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._backend = context.backend
        self._coordinator = context.coordinator
        self._store = context.store
        self._admission = admission

    def supports(self, capability: Capability) -> bool:
        return capability in self._backend.capabilities

    @property
    def watched_limits(self) -> tuple[str, ...]:
        """The limits that the watcher enforces because the kernel cannot."""
        return self._backend.watched_limits

    def isolation(self, sandbox: Sandbox) -> str:
        """The runtime that the sandbox uses, or will use at its next start."""
        return self._backend.get_isolation(sandbox.machine, sandbox.spec.image)

    @property
    def replicated(self) -> bool:
        return self._coordinator.replicated

    @property
    def is_leader(self) -> bool:
        return self._coordinator.is_leader

    def require_leader(self) -> None:
        """Raise unless this replica is the leader."""
        self._coordinator.require_leader()

    def headroom(self) -> Headroom:
        """The host's free memory and disk space."""
        return self._backend.headroom()

    def check_host(self) -> None:
        """Raise if the host has no room for another sandbox."""
        self._admission.check_host()

    def check_disk(self) -> None:
        """Raise if the host is low on disk space."""
        self._admission.check_disk()

    async def count_by_state(self) -> dict[State, int]:
        """Count the sandboxes of all tenants."""
        return await self._store.count_by_state()

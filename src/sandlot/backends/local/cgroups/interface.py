"""The interface for limiting, freezing, measuring and killing a machine's processes as a group."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from sandlot.model.sandbox import Limits


class ResourceControl(ABC):
    """A cgroup, or the watcher's substitute for one."""

    directories: dict[str, str]  # the cgroup's directory for each controller

    def bind_mounts(self) -> dict[str, Path]:
        """Return the files to mount read-only, keyed by their path in the sandbox."""
        return {}

    def set_init_pid(self, pid: int) -> None:  # noqa: B027
        """Record the PID of the init process, once the runtime has started it."""

    def kill_reason(self) -> str | None:
        """Return the reason if the machine was killed for exceeding a limit."""
        return None

    @abstractmethod
    def contains_pid(self, pid: int) -> bool:
        """Whether the PID still belongs to this machine, and has not been reused."""

    @abstractmethod
    def limit(self, limits: Limits, old: Limits | None = None) -> None: ...

    @abstractmethod
    def freeze(self, frozen: bool) -> None:
        """Freeze or thaw. Repeat a freeze until `is_frozen`. Raises FileNotFoundError after removal."""

    @abstractmethod
    def is_frozen(self) -> bool:
        """Whether every process has stopped."""

    @abstractmethod
    def kill(self) -> None:
        """Kill the processes. Repeat until `remove` succeeds."""

    @abstractmethod
    def remove(self) -> bool:
        """Remove the group. Return False if it still contains a process."""

    @abstractmethod
    def task_count(self) -> int: ...

    @abstractmethod
    def cpu_seconds(self) -> float: ...

    @abstractmethod
    def memory(self) -> tuple[int, int]:
        """Return the bytes in use and, separately, the bytes of reclaimable page cache."""


class ResourceControlFactory(ABC):
    """Creates the ResourceControl for each machine in a data directory."""

    own: ResourceControl | None = None  # the cgroup that limits the server itself
    memory_limit: int | None = None  # the memory limit of that cgroup

    @abstractmethod
    def allocate(self, machine: str) -> tuple[ResourceControl, str | None]:
        """Return a machine's ResourceControl, and the `cgroupsPath` for its OCI spec."""

    @abstractmethod
    def from_run_state(self, directory: Path, run: dict[str, Any]) -> ResourceControl | None:
        """Rebuild a ResourceControl from run.json. Return None if the data directory is a copy."""

    def prewarm(self) -> None:  # noqa: B027
        """Prepare for a machine that is about to start."""

    def prune(self) -> None:  # noqa: B027
        """Remove resources that no machine uses."""

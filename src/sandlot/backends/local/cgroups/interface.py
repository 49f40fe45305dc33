"""What holds a machine's processes together: to limit, freeze, count and kill them."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from sandlot.model.sandbox import Limits


class ResourceControl(ABC):
    """A cgroup, or what stands in for one."""

    directories: dict[str, str]  # of its cgroup, by controller

    def bind_mounts(self) -> dict[str, Path]:
        """What to mount read-only in the sandbox, by the path there."""
        return {}

    def set_init_pid(self, pid: int) -> None:  # noqa: B027
        """Told of the first process, once the runtime has started it."""

    def kill_reason(self) -> str | None:
        """Why it was ended, if that was for passing a limit."""
        return None

    @abstractmethod
    def contains_pid(self, pid: int) -> bool:
        """Whether this is still the first process, and not another that took its number."""

    @abstractmethod
    def limit(self, limits: Limits, old: Limits | None = None) -> None: ...

    @abstractmethod
    def freeze(self, frozen: bool) -> None:
        """Repeat it until `is_frozen`. Raises FileNotFoundError once the confinement is gone."""

    @abstractmethod
    def is_frozen(self) -> bool:
        """Whether every process has come to rest."""

    @abstractmethod
    def kill(self) -> None:
        """Repeat it until `remove` succeeds."""

    @abstractmethod
    def remove(self) -> bool:
        """False while a process is still in it."""

    @abstractmethod
    def task_count(self) -> int: ...

    @abstractmethod
    def cpu_seconds(self) -> float: ...

    @abstractmethod
    def memory(self) -> tuple[int, int]:
        """Bytes in use, and bytes of page cache besides that could be dropped."""


class ResourceControlFactory(ABC):
    """Gives each machine of one data directory its confinement."""

    own: ResourceControl | None = None  # the cgroup that limits the server itself
    memory_limit: int | None = None  # of that

    @abstractmethod
    def allocate(self, machine: str) -> tuple[ResourceControl, str | None]:
        """A machine's confinement, and how an OCI spec names its cgroup."""

    @abstractmethod
    def from_run_state(self, directory: Path, run: dict[str, Any]) -> ResourceControl | None:
        """The one that a machine's record names. None if the record came with a copied data directory."""

    def prewarm(self) -> None:  # noqa: B027
        """Told that a machine is about to be started."""

    def prune(self) -> None:  # noqa: B027
        """Remove what no machine needs any longer."""

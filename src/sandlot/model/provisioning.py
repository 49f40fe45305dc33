"""What is set up in a new sandbox before it counts as running. An empty field takes its default."""

from dataclasses import dataclass

MASK = "***"


@dataclass(frozen=True, slots=True)
class Repository:
    url: str
    destination: str = ""  # relative to the working directory
    credential: str = ""
    branch: str = ""
    tag: str = ""
    commit: str = ""
    depth: int = 0
    sparse_paths: tuple[str, ...] = ()
    submodules: bool = False


@dataclass(frozen=True, slots=True)
class Script:
    command: str
    shell: str = ""
    user: str = ""
    cwd: str = ""
    timeout: float = 0


@dataclass(frozen=True, slots=True)
class Provisioning:
    credentials: tuple[str, ...] = ()  # ids, in a stored record
    repositories: tuple[Repository, ...] = ()
    scripts: tuple[Script, ...] = ()
    timeout: float = 0  # for all the repositories and scripts together

    @property
    def is_slow(self) -> bool:
        """Whether it clones repositories or runs scripts, which can take a long time."""
        return bool(self.repositories or self.scripts)

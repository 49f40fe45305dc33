"""What a sandbox runs at each start, and the steps that build a template."""

from dataclasses import dataclass, field, replace
from typing import Literal

Program = str | tuple[str, ...]  # a shell line, or arguments


@dataclass(frozen=True, slots=True)
class MainOptions:
    """How the main command runs, as with `docker run -d` and its `-i`, `-t` and `--rm`."""

    open_stdin: bool = False
    terminal: bool = False
    auto_remove: bool = False  # delete the sandbox when it stops


@dataclass(frozen=True, slots=True)
class Startup:
    main: tuple[str, ...] = ()  # the sandbox stops when this ends
    start: Program = ""  # left running in the background
    ready: str = ""  # a shell line, tried until it succeeds
    ready_port: int = 0  # tried until it accepts a connection
    ready_timeout: float = 60
    # For `start` and `ready`. Empty means the sandbox's default.
    user: str = ""
    workdir: str = ""
    main_options: MainOptions | None = None

    def for_copy(self) -> "Startup":
        """Return the startup that a snapshot or fork inherits.

        `auto_remove` is cleared, because it was requested only for the source.
        """
        options = self.main_options and replace(self.main_options, auto_remove=False)
        return replace(self, main_options=options)


@dataclass(frozen=True, slots=True)
class Step:
    """One build step.

    `arg` is like `env`, but lasts only for the build. Each field's comment lists the kinds that use it.
    """

    kind: Literal["run", "copy", "env", "arg", "workdir", "user"]
    command: Program = ""  # run
    user: str = ""  # user; run, for this step only; copy, as the files' owner
    env: dict[str, str] = field(default_factory=dict)  # env, arg
    path: str = ""  # workdir; copy, as the destination
    files: str = ""  # copy: the name of an upload
    sources: tuple[str, ...] = ()  # copy: paths or patterns in it
    mode: int | None = None  # copy
    owned: bool = False  # copy: with no `user`, the files are the current user's and not root's
    # Expand $NAME in all fields except `command`. A backslash then escapes the next character.
    expand: bool = False
    force: bool = False  # run this and all later steps even if they are cached


@dataclass(frozen=True, slots=True)
class WebApp:
    """Where a template keeps its web app, and how the app is served and built."""

    template: str
    home: str
    directory: str
    port: int
    start_script: str
    build_script: str  # its last line is `health: ` and the dev server's HTTP status
    restarts_file: str  # holds the dev server's restart count, once it has started

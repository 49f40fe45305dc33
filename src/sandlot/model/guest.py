"""Requests to a sandbox's agent, and its responses.

The annotations limit the values that are accepted from an agent, because the workload may have compromised
it.
"""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Annotated, Literal

from annotated_types import Interval, MaxLen

MAX_NOTES = 16 << 10  # characters

Time = Annotated[float, Interval(gt=-(2**35), lt=2**37)]
Size = Annotated[int, Interval(ge=0, lt=2**63)]
Text = Annotated[str, MaxLen(8192)]
Mode = Annotated[int, Interval(ge=0, le=0o7777)]
FileType = Literal["file", "directory", "symlink", "other"]

MAX_LISTED = 50_000


class Phase(StrEnum):
    RUNNING = "running"
    EXITED = "exited"
    KILLED = "killed"
    LOST = "lost"  # the sandbox stopped while the command ran


class OutputStream(IntEnum):
    STDOUT = 1
    STDERR = 2
    TERMINAL = 3


@dataclass(frozen=True, slots=True)
class CommandRequest:
    """A command to run, given as `argv` or as a shell line in `command`.

    With neither, a terminal gets a login shell. A field of None takes the sandbox's default.
    """

    argv: list[str] | None = None
    command: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    cwd: str | None = None
    user: str | None = None
    stdin: bool = False  # keep it open; otherwise it is /dev/null
    timeout: float | None = None
    terminal: tuple[int, int] | None = None  # columns, rows
    notes: str = ""  # an API's own metadata, stored with the command and returned in its status
    # Like `notes`, but kept only in the agent's memory while the command runs, so it may hold environment
    # variables.
    memo: str = ""
    awaited: bool = False  # a background command whose reader will attach soon and must get all of its output
    may_setsid: bool = False  # without a terminal, do not make it a session or process group leader


@dataclass(frozen=True, slots=True)
class CommandStatus:
    id: Text
    pid: Size
    argv: Annotated[list[Text], MaxLen(1024)]
    command: Text | None
    terminal: bool
    phase: Phase
    started_at: Time
    output_bytes: Size
    exit_code: Annotated[int, Interval(ge=0, le=255)] | None = None  # 128 + n after signal n
    signal: Annotated[int, Interval(ge=1, le=64)] | None = None
    timed_out: bool = False
    oom_killed: bool = False
    exited_at: Time | None = None
    background: bool = False
    notes: Annotated[str, MaxLen(MAX_NOTES)] = ""
    memo: Annotated[str, MaxLen(MAX_NOTES)] = field(default="", repr=False)


@dataclass(frozen=True, slots=True)
class Chunk:
    """A chunk of a command's output. Offsets count the bytes of all streams together."""

    offset: int
    source: OutputStream
    data: bytes

    @property
    def end(self) -> int:
        return self.offset + len(self.data)


@dataclass(frozen=True, slots=True)
class GuestPath:
    """A path in a sandbox, the directory that a relative path starts from, and the user to act as."""

    path: str
    cwd: str
    user: str
    deputy: bool = False  # act as root, but make `user` the owner of what is created


@dataclass(frozen=True, slots=True)
class SymlinkTarget:
    """The final target of a symbolic link."""

    path: Text
    type: FileType
    size: Size
    mode: Mode


@dataclass(frozen=True, slots=True)
class FileEntry:
    path: Text
    type: FileType
    size: Size
    mode: Mode
    owner: Text
    group: Text
    modified_at: Time
    target: Text | None
    referent: SymlinkTarget | None = None
    attributes: dict[Text, Text] = field(default_factory=dict)  # extended attributes named user.*


@dataclass(frozen=True, slots=True)
class FileEvent:
    type: Literal["create", "write", "chmod", "rename", "remove", "overflow"]
    path: Text
    name: Text = ""  # relative to the watched directory
    entry: FileEntry | None = None  # set if entries were requested and the file still exists

"""What is asked of a sandbox's inside, and what comes back.

The annotations bound what is believed of an agent, which the workload may have taken over.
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
    LOST = "lost"  # the sandbox stopped under it


class OutputStream(IntEnum):
    STDOUT = 1
    STDERR = 2
    TERMINAL = 3


@dataclass(frozen=True, slots=True)
class CommandRequest:
    """`argv` or a shell line; with neither, on a terminal, a login shell. None is the sandbox's default."""

    argv: list[str] | None = None
    command: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    cwd: str | None = None
    user: str | None = None
    stdin: bool = False  # keep it open; otherwise it is /dev/null
    timeout: float | None = None
    terminal: tuple[int, int] | None = None  # columns, rows
    notes: str = ""  # kept with it, and shown in its status: what an API needs to know it again
    memo: str = ""  # as notes, but only in the agent's memory and while it runs, so it may hold variables
    awaited: bool = False  # in the background, but a reader is on its way, who must miss nothing
    may_setsid: bool = False  # without a terminal, it leads no session or process group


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
    """A piece of output. Offsets count the bytes of all sources together."""

    offset: int
    source: OutputStream
    data: bytes

    @property
    def end(self) -> int:
        return self.offset + len(self.data)


@dataclass(frozen=True, slots=True)
class GuestPath:
    """A path, the directory that it starts from if relative, and the user who acts on it."""

    path: str
    cwd: str
    user: str
    deputy: bool = False  # root acts in the user's stead, and gives the user what it makes


@dataclass(frozen=True, slots=True)
class SymlinkTarget:
    """Where a symbolic link leads in the end."""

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
    attributes: dict[Text, Text] = field(default_factory=dict)  # the extended ones named user.*


@dataclass(frozen=True, slots=True)
class FileEvent:
    type: Literal["create", "write", "chmod", "rename", "remove", "overflow"]
    path: Text
    name: Text = ""  # the path from the watched directory
    entry: FileEntry | None = None  # if they were asked for, and it is still there

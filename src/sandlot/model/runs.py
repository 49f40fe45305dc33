"""A one-shot run: one command in a sandbox that exists only for it. The store keeps these as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from uuid import UUID

from sandlot.model.guest import Chunk
from sandlot.model.identity import Owner

DEFAULT_TIMEOUT = 600  # seconds


class RunState(StrEnum):
    CREATING = "creating"
    RUNNING = "running"  # until its sandbox has been deleted
    EXITED = "exited"
    KILLED = "killed"  # at its timeout, or as a command of its sandbox
    CANCELLED = "cancelled"
    FAILED = "failed"  # it has no exit code, and `error` says why


@dataclass(frozen=True, slots=True)
class Run:
    id: str
    owner: Owner
    sandbox_id: UUID
    created_at: float
    state: RunState = RunState.CREATING
    sandbox_name: str = ""
    exit_code: int | None = None
    timed_out: bool = False
    oom_killed: bool = False
    error: str | None = None
    cleanup_error: str | None = None
    output_bytes: int = 0
    create_seconds: float = 0
    exec_seconds: float = 0
    cleanup_seconds: float = 0
    ended_at: float | None = None


RunWithOutput = tuple[Run, Sequence[Chunk]]

"""A task: one prompt, carried out by a coding agent in a sandbox. The store keeps these as JSON."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal
from uuid import UUID

from sandlot.model.errors import Conflict
from sandlot.model.identity import Owner

Permissions = Literal["auto", "ask", "plan"]


class TaskState(StrEnum):
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


class TaskPhase(StrEnum):
    """The phases of a task, in order. A phase with nothing to do is skipped."""

    STARTING = "starting"
    INSTALL = "install"
    CHECKPOINT = "checkpoint"
    AGENT = "agent"
    CHECK = "check"
    PUSH = "push"


class Failure(StrEnum):
    INSTALL_FAILED = "install_failed"
    CHECKPOINT_FAILED = "checkpoint_failed"
    AGENT_ERROR = "agent_error"
    AGENT_TIMEOUT = "agent_timeout"
    CANCELLED = "cancelled"
    SANDBOX_UNAVAILABLE = "sandbox_unavailable"
    INTERNAL = "internal"


@dataclass(frozen=True, slots=True)
class McpServer:
    command: str
    args: tuple[str, ...] = ()
    env: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class AgentOptions:
    """Options that only some coding agents support."""

    model: str = ""
    system_prompt: str = ""
    allowed_tools: tuple[str, ...] | None = None  # None allows all tools; empty allows none
    denied_tools: tuple[str, ...] = ()
    mcp_servers: dict[str, McpServer] = field(default_factory=dict)
    max_tokens: int | None = None
    permissions: Permissions = "auto"


@dataclass(frozen=True, slots=True)
class Check:
    command: str
    timeout: float = 120


@dataclass(frozen=True, slots=True)
class Push:
    url: str
    branch: str = "main"
    credential: str = ""


@dataclass(frozen=True, slots=True)
class TaskRequest:
    """A request to run a task.

    It may hold secrets, so it is stored encrypted, and only until the task ends.
    """

    prompt: str
    agent: str = ""
    continues: str = ""  # an earlier task, whose agent, user and directory are then the defaults
    options: AgentOptions = field(default_factory=AgentOptions)
    env: dict[str, str] = field(default_factory=dict)
    credentials: tuple[str, ...] = ()  # for the agent alone
    cwd: str | None = None
    user: str | None = None
    timeout: float | None = None
    checkpoint: bool = False
    check: Check | None = None
    push: Push | None = None


@dataclass(frozen=True, slots=True)
class TokenUsage:
    """Token counts, with no overlap: `input` excludes cached tokens, and `output` excludes reasoning."""

    input: int = 0
    output: int = 0
    reasoning: int = 0
    cache_read: int = 0
    cache_write: int = 0
    cost_usd: float = 0

    @property
    def total(self) -> int:
        return self.input + self.output + self.reasoning + self.cache_read + self.cache_write


@dataclass(frozen=True, slots=True)
class Verdict:
    """The result of a check or a push."""

    ok: bool
    output: str


@dataclass(frozen=True, slots=True)
class TaskEvent:
    number: int  # from 0, with no gaps
    type: str
    at: float
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Task:
    id: str
    sandbox_id: UUID
    owner: Owner
    agent: str
    conversation: str  # the id of its first task
    user: str
    cwd: str
    created_at: float
    state: TaskState = TaskState.RUNNING
    phase: TaskPhase = TaskPhase.STARTING
    cancelling: bool = False
    failure: Failure | None = None
    error: str | None = None
    exit_code: int | None = None
    message: str = ""  # what the agent has said since its last tool call
    tokens: TokenUsage = TokenUsage()
    files_changed: tuple[str, ...] | None = None
    checkpoint: str | None = None
    check: Verdict | None = None
    push: Verdict | None = None
    # Arrival time of each pending permission request, by id.
    waiting: dict[str, float] = field(default_factory=dict)
    events: int = 0
    truncated: bool = False
    started_at: float | None = None  # of the agent
    ended_at: float | None = None

    # State that lets a server resume this task, and a later task continue its conversation
    boot: float | None = None  # the sandbox's `started_at`
    session: str = ""  # the agent's own id for the conversation
    system_digest: str = ""  # of the system prompt that the session began with
    spent: TokenUsage = TokenUsage()  # in the conversation before this task
    read: tuple[int, int] = (0, 0)  # stdout and stderr offsets already converted to events
    answered: bool = False  # the agent has reported the end of its turn
    event_bytes: int = 0


def no_pending_permission() -> Conflict:
    return Conflict("no such permission request is waiting. It may have been answered.", code="not_waiting")

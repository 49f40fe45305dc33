"""Programs: background commands that can be restarted and deleted.

A REPL is a program with a prompt protocol. Records are stored as JSON, so a new field needs a default, and no
field may be renamed.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class PromptProtocol:
    """How to detect that an interpreter has finished its response."""

    language: str
    prompts: tuple[str, ...] = ()  # the primary prompt, then the continuation prompt
    quiet_seconds: float = 0.2  # if the prompt is unknown, this much silence ends a response
    cells: bool = False  # it accepts multi-line input, encoded as one line
    # bash: at its first two prompts, input is wrapped in calls that preserve the prompt.
    wrapped: bool = False
    setup: str = ""  # a line that is typed at the first prompt


@dataclass(frozen=True, slots=True)
class ReplSpec:
    dialogue: PromptProtocol
    candidates: tuple[tuple[str, ...], ...]  # argument lists; the first that is installed runs
    env: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Program:
    id: str
    command_id: str  # of its latest start
    created_at: float
    sealed_request: str  # encrypted, because its arguments and environment may hold secrets
    idle_seconds: float = 0
    dialogue: PromptProtocol | None = None


@dataclass(frozen=True, slots=True)
class IdleLimit:
    machine: str
    command_id: str
    seconds: float

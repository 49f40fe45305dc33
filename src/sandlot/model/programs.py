"""Programs: background commands that can be restarted and forgotten. A REPL is one with a dialogue.

The store keeps these as JSON, so a field added later needs a default, and none may be renamed.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class PromptProtocol:
    """How to tell that an interpreter has answered."""

    language: str
    prompts: tuple[str, ...] = ()  # the usual one, then the one that asks for the rest of a statement
    quiet_seconds: float = 0.2  # the silence that stands in for a prompt which is not known
    cells: bool = False  # it takes any number of lines as one, encoded
    wrapped: bool = False  # bash: at its first two prompts, a line is wrapped in calls that keep the prompt
    setup: str = ""  # a line that is typed at the first prompt


@dataclass(frozen=True, slots=True)
class ReplSpec:
    dialogue: PromptProtocol
    candidates: tuple[tuple[str, ...], ...]  # argument lists, of which the first that is installed runs
    env: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Program:
    id: str
    command_id: str  # of its latest start
    created_at: float
    sealed_request: str  # its arguments and variables may be secret
    idle_seconds: float = 0
    dialogue: PromptProtocol | None = None


@dataclass(frozen=True, slots=True)
class IdleLimit:
    machine: str
    command_id: str
    seconds: float

"""A chat: a series of messages to a coding agent, each run as a task. Stored as JSON."""

from dataclasses import dataclass, field
from typing import Any, Literal
from uuid import UUID

from sandlot.model.identity import Owner
from sandlot.model.tasks import Permissions

# These are Claude Code's tool names, because it is the only agent that can ask for permission.
EDIT_TOOLS = ("Bash", "Edit", "MultiEdit", "NotebookEdit", "Write")
READ_ONLY_TOOLS = ("Glob", "Grep", "Read")
QUESTION_TOOL = "AskUserQuestion"

Mode = Literal["auto", "edits", "all", "plan"]


@dataclass(frozen=True, slots=True)
class Approvals:
    """Which of the agent's permission requests a person has to answer. The rest are allowed."""

    mode: Mode = "auto"
    always_allow: tuple[str, ...] = ()
    always_ask: tuple[str, ...] = ()

    @property
    def permissions(self) -> Permissions:
        if self.mode == "plan":
            return "plan"
        return "ask" if self.mode != "auto" or self.always_ask else "auto"

    def needed_for(self, tool: str) -> bool:
        if tool in self.always_allow:
            return False
        by_mode = self.mode == "all" or (self.mode == "edits" and tool in EDIT_TOOLS)
        return by_mode or tool in (QUESTION_TOOL, *self.always_ask)


@dataclass(frozen=True, slots=True)
class Turn:
    message_id: UUID
    task_id: str
    approvals: Approvals  # the chat's approvals when this turn began


@dataclass(frozen=True, slots=True)
class Chat:
    id: UUID
    sandbox_id: UUID
    owner: Owner
    agent: str
    created_at: float
    updated_at: float
    sealed: str = field(repr=False)  # encrypted JSON of its AgentOptions, which may hold secrets
    metadata: dict[str, Any] = field(default_factory=dict)
    approvals: Approvals = Approvals()
    turns: tuple[Turn, ...] = ()


@dataclass(frozen=True, slots=True)
class Message:
    """A queued message that has not yet become a task."""

    id: UUID
    prompt: str
    queued_at: float


def parse_id(text: str) -> UUID:
    """Parse a chat or message id. Invalid text gives the nil UUID, which matches nothing."""
    try:
        return UUID(text)
    except ValueError:
        return UUID(int=0)

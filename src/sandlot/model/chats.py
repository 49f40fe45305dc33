"""A chat: messages to a coding agent, each carried out as a task. The store keeps these as JSON."""

from dataclasses import dataclass, field
from typing import Any, Literal
from uuid import UUID

from sandlot.model.identity import Owner
from sandlot.model.tasks import Permissions

# In Claude Code's names, as it is the one agent that can ask.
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
    approvals: Approvals  # the chat's when it began


@dataclass(frozen=True, slots=True)
class Chat:
    id: UUID
    sandbox_id: UUID
    owner: Owner
    agent: str
    created_at: float
    updated_at: float
    sealed: str = field(repr=False)  # its Options as JSON, which may hold secrets
    metadata: dict[str, Any] = field(default_factory=dict)
    approvals: Approvals = Approvals()
    turns: tuple[Turn, ...] = ()


@dataclass(frozen=True, slots=True)
class Message:
    """One that waits for its turn."""

    id: UUID
    prompt: str
    queued_at: float


def parse_id(text: str) -> UUID:
    """What is not an id becomes one that nothing has."""
    try:
        return UUID(text)
    except ValueError:
        return UUID(int=0)

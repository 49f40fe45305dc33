"""The event log's entries. The audit trail, timelines, billing and webhooks are all views of it."""

from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from sandlot.model.identity import Owner
from sandlot.model.sandbox import State

SYSTEM = "@system"


@dataclass(frozen=True, slots=True)
class Event:
    type: str
    at: float
    owner: Owner  # who may read it, besides the operator
    actor: str  # the principal who caused it, or SYSTEM
    sandbox_id: UUID | None = None
    state: State | None = None  # the sandbox's new state, if this event is a state change
    data: dict[str, Any] = field(default_factory=dict)  # never a secret
    id: int = 0  # assigned by the store: increasing, and never reused


@dataclass(frozen=True, slots=True)
class EventQuery:
    owner: Owner | None = None
    sandbox_id: UUID | None = None
    types: tuple[str, ...] = ()  # a type that ends in "*" matches as a prefix
    timeline: bool = False
    after: int = 0
    before: int | None = None
    limit: int = 100
    newest_first: bool = False

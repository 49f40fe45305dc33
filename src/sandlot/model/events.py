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
    state: State | None = None  # the state that the sandbox entered, if this is a step of its timeline
    data: dict[str, Any] = field(default_factory=dict)  # never a secret
    id: int = 0  # given by the store: rising, and never used twice


@dataclass(frozen=True, slots=True)
class EventQuery:
    owner: Owner | None = None
    sandbox_id: UUID | None = None
    types: tuple[str, ...] = ()  # one that ends in "*" is a prefix
    timeline: bool = False
    after: int = 0
    before: int | None = None
    limit: int = 100
    newest_first: bool = False

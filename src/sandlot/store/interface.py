"""The contract between the core and a store.

A write is durable when it returns, and the events passed with it are written with it or not at all.

Several servers may share a store. A server reads its own writes at once, and another's a moment later,
except that what it is asked for by key or name is never missed for being new. `latest` reads past that delay.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar
from uuid import UUID

from sandlot.model.errors import Conflict
from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Owner
from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Sandbox, SandboxQuery, State, Tier

T = TypeVar("T")


class NameTaken(Exception):
    """The owner has another sandbox of that name."""


class MachineTaken(Exception):
    """Another server has given the spare machine to another sandbox, or deleted it."""


class IdTaken(Conflict):
    def __init__(self) -> None:
        super().__init__(
            "a sandbox with this id exists. Leave id out to get a new one.", code="id_taken", field="id"
        )


class IdempotencyKeyTaken(Conflict):
    def __init__(self) -> None:
        message = "another create with this Idempotency-Key has just been made. Send this one again."
        super().__init__(message, code="idempotency_conflict")


class Collection(ABC, Generic[T]):
    """Small documents of one kind, by key: API keys, quotas and the like."""

    @abstractmethod
    async def get(self, key: str) -> T | None: ...

    @abstractmethod
    async def all(self, prefix: str = "") -> dict[str, T]:
        """In the order of their keys."""

    @abstractmethod
    async def put(self, key: str, value: T, events: Sequence[Event] = ()) -> None: ...

    @abstractmethod
    async def delete(self, key: str, events: Sequence[Event] = ()) -> None: ...

    async def read_consistent(self, prefix: str = "") -> dict[str, T]:
        """As `all`, with every write that any server has made."""
        return await self.all(prefix)

    def watch(self, changed: Callable[[str, T | None], None]) -> None:
        """Tell of each document that another server puts, or with None deletes."""


class Store(ABC):
    on_events: Callable[[Sequence[Event]], None] | None = None  # told after a write; their ids may not be set
    # Told of what happens elsewhere: another server's events, and a record that changed or, as None, went.
    on_remote_events: Callable[[Sequence[Event]], None] | None = None
    on_remote_change: Callable[[UUID, Sandbox | None], None] | None = None

    async def open(self) -> None:  # noqa: B027
        """Before any other call but `collection`."""

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def collection(self, kind: str, schema: type[T]) -> Collection[T]: ...

    @abstractmethod
    async def get(self, id: UUID) -> Sandbox | None: ...

    async def read_consistent(self, id: UUID) -> Sandbox | None:
        """The record as the last `save` of any server left it, to base a change on."""
        return await self.get(id)

    @abstractmethod
    async def by_name(self, owner: Owner, name: str) -> Sandbox | None: ...

    @abstractmethod
    async def by_idempotency_key(self, owner: Owner, key: str) -> Sandbox | None: ...

    @abstractmethod
    async def by_machine(self, machine: str) -> Sandbox | None: ...

    @abstractmethod
    async def find(self, query: SandboxQuery) -> list[Sandbox]: ...

    @abstractmethod
    async def find_due(self, now: float) -> tuple[list[UUID], float | None]:
        """The sandboxes whose `due_at` has come, and the earliest that has not. Reads no others."""

    @abstractmethod
    async def tenant_usage(self, owner: Owner, tier: Tier) -> TenantUsage: ...

    @abstractmethod
    async def count_by_state(self) -> dict[State, int]: ...

    @abstractmethod
    async def save(
        self,
        sandbox: Sandbox,
        events: Sequence[Event] = (),
        admit: Callable[[TenantUsage], None] | None = None,
    ) -> None:
        """Add or replace a record. Raises NameTaken, and if the store is shared, the other three `Taken`s.

        `admit` is given what else the owner holds in that tier, and may raise to refuse. No other write
        comes between that reading and this write.
        """

    @abstractmethod
    async def remove(self, id: UUID, events: Sequence[Event] = ()) -> None: ...

    @abstractmethod
    async def touch(self, activity: Mapping[UUID, float]) -> None:
        """Move `active_at` forward on the records that still exist. A shared store may write it later."""

    @abstractmethod
    async def append(self, events: Sequence[Event]) -> None: ...

    @abstractmethod
    async def events(self, query: EventQuery) -> list[Event]: ...

    @abstractmethod
    async def trim_events(self, before: float, keep: int) -> None:
        """Drop the events older than `before`, and the oldest of those beyond `keep`."""

"""The interface between the core and a store.

A write is durable when it returns, and is atomic with the events that are passed to it.

Several replicas may share a store. A replica sees its own writes immediately, and others' writes after a
short delay. But a lookup by key or name never misses a new record, and `read_consistent` has no delay.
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
        """Return the documents whose keys have this prefix, sorted by key."""

    @abstractmethod
    async def put(self, key: str, value: T, events: Sequence[Event] = ()) -> None: ...

    @abstractmethod
    async def delete(self, key: str, events: Sequence[Event] = ()) -> None: ...

    async def read_consistent(self, prefix: str = "") -> dict[str, T]:
        """Like `all`, but including every write by any replica."""
        return await self.all(prefix)

    def watch(self, changed: Callable[[str, T | None], None]) -> None:
        """Call `changed` when another replica writes a document, or with None when it deletes one."""


class Store(ABC):
    # Called after a write; the events may have no ids yet.
    on_events: Callable[[Sequence[Event]], None] | None = None
    # Called for another replica's events, and for a record that changed elsewhere (None if it was removed).
    on_remote_events: Callable[[Sequence[Event]], None] | None = None
    on_remote_change: Callable[[UUID, Sandbox | None], None] | None = None

    async def open(self) -> None:  # noqa: B027
        """Call this before any other method except `collection`."""

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def collection(self, kind: str, schema: type[T]) -> Collection[T]: ...

    @abstractmethod
    async def get(self, id: UUID) -> Sandbox | None: ...

    async def read_consistent(self, id: UUID) -> Sandbox | None:
        """Return the record as last saved by any replica. Use it as the basis for an update."""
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
        """Return the ids whose `due_at` has passed, and the next `due_at`. Must not scan other records."""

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
        """Add or replace a record. Raises NameTaken, and in a shared store also the other `*Taken` errors.

        `admit` receives the owner's usage in the tier without this sandbox, and may raise to reject the
        write. The check and the write are atomic.
        """

    @abstractmethod
    async def remove(self, id: UUID, events: Sequence[Event] = ()) -> None: ...

    @abstractmethod
    async def touch(self, activity: Mapping[UUID, float]) -> None:
        """Advance `active_at` on the records that still exist. A shared store may delay the write."""

    @abstractmethod
    async def append(self, events: Sequence[Event]) -> None: ...

    @abstractmethod
    async def events(self, query: EventQuery) -> list[Event]: ...

    @abstractmethod
    async def trim_events(self, before: float, keep: int) -> None:
        """Drop the events older than `before`, and the oldest of those beyond `keep`."""

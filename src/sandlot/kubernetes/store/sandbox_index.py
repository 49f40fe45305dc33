"""In-memory indexes of sandbox records, so that a query reads only those that it returns or filters."""

import heapq
from bisect import bisect_left, bisect_right, insort
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from uuid import UUID

from sandlot.model.identity import Owner
from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Sandbox, SandboxQuery, State, Tier

_SortKey = tuple[float, int]  # a time, and an id as a number


@dataclass(frozen=True, slots=True)
class Footprint:
    """The quota and the unique keys that a sandbox uses."""

    id: UUID
    machine: str
    owner: Owner
    tier: Tier
    disk_mb: int
    name: str | None  # None while the sandbox is detached, when only its disk counts
    receipt: str | None

    @classmethod
    def from_sandbox(cls, sandbox: Sandbox) -> "Footprint":
        visible, spec = sandbox.state is not State.DETACHED, sandbox.spec
        name = sandbox.name if visible else None
        receipt = sandbox.receipt.key if sandbox.receipt and visible else None
        return cls(sandbox.id, sandbox.machine, sandbox.owner, spec.tier, spec.disk_mb, name, receipt)

    @property
    def count(self) -> int:
        return int(self.name is not None)

    def exceeds(self, held: "Footprint") -> bool:
        return (
            (self.machine, self.owner, self.tier) != (held.machine, held.owner, held.tier)
            or self.disk_mb > held.disk_mb
            or self.name not in (None, held.name)
            or self.receipt not in (None, held.receipt)
        )


@dataclass(frozen=True, slots=True)
class IndexEntry:
    recorded: Sandbox
    observed: Sandbox
    footprint: Footprint


class SandboxIndex:
    def __init__(self) -> None:
        self._entries: dict[int, IndexEntry] = {}
        self._unique: dict[Hashable, IndexEntry] = {}
        self._by_age: dict[tuple[Owner | None, State], list[_SortKey]] = {}
        self._by_due: list[_SortKey] = []
        self._counts: Counter[tuple[Owner, Tier]] = Counter()
        self._disk_totals: Counter[tuple[Owner, Tier]] = Counter()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, id: UUID) -> IndexEntry | None:
        return self._entries.get(id.int)

    def by_machine(self, machine: str) -> IndexEntry | None:
        return self._unique.get(machine)

    def by_name(self, owner: Owner, name: str | None) -> IndexEntry | None:
        return self._unique.get((owner, "name", name))

    def by_idempotency_key(self, owner: Owner, key: str | None) -> IndexEntry | None:
        return self._unique.get((owner, "receipt", key))

    def tenant_usage(self, owner: Owner, tier: Tier) -> TenantUsage:
        return TenantUsage(self._counts[owner, tier], self._disk_totals[owner, tier])

    def count_by_state(self) -> dict[State, int]:
        return {state: len(self._by_age.get((None, state), ())) for state in State}

    def find_due(self, now: float) -> tuple[list[UUID], float | None]:
        end = bisect_right(self._by_due, now, key=itemgetter(0))
        following = self._by_due[end][0] if end < len(self._by_due) else None
        return [UUID(int=id) for _, id in self._by_due[:end]], following

    def find(self, query: SandboxQuery) -> list[Sandbox]:
        runs = [
            _iter_newest_first(self._by_age.get((query.owner, state), []), query.before)
            for state in query.states
        ]
        found = (self._entries[id].observed for _, id in heapq.merge(*runs, reverse=True))
        return list(islice((each for each in found if _matches(each, query)), query.limit or None))

    def add(self, entry: IndexEntry) -> None:
        observed, footprint = entry.observed, entry.footprint
        self._entries[observed.id.int] = entry
        self._unique |= dict.fromkeys(_unique_keys(footprint), entry)
        sort_key = observed.created_at, observed.id.int
        for owner in None, observed.owner:
            insort(self._by_age.setdefault((owner, observed.state), []), sort_key)
        if observed.due_at is not None:
            insort(self._by_due, (observed.due_at, observed.id.int))
        self._adjust_totals(footprint, 1)

    def discard(self, entry: IndexEntry) -> None:
        observed, footprint = entry.observed, entry.footprint
        del self._entries[observed.id.int]
        for key in _unique_keys(footprint):
            if self._unique.get(key) is entry:  # the key's next owner may have been seen first
                del self._unique[key]
        for owner in None, observed.owner:
            sort_keys = self._by_age[owner, observed.state]
            del sort_keys[bisect_left(sort_keys, (observed.created_at, observed.id.int))]
            if not sort_keys:
                del self._by_age[owner, observed.state]
        if observed.due_at is not None:
            del self._by_due[bisect_left(self._by_due, (observed.due_at, observed.id.int))]
        self._adjust_totals(footprint, -1)

    def _adjust_totals(self, footprint: Footprint, sign: int) -> None:
        key = footprint.owner, footprint.tier
        for totals, amount in (self._counts, footprint.count), (self._disk_totals, footprint.disk_mb):
            totals[key] += sign * amount
            if not totals[key]:
                del totals[key]


def _unique_keys(footprint: Footprint) -> Iterator[Hashable]:
    yield footprint.machine
    if footprint.name is not None:
        yield footprint.owner, "name", footprint.name
    if footprint.receipt is not None:
        yield footprint.owner, "receipt", footprint.receipt


def _iter_newest_first(sort_keys: list[_SortKey], before: tuple[float, UUID] | None) -> Iterator[_SortKey]:
    end = bisect_left(sort_keys, (before[0], before[1].int)) if before else len(sort_keys)
    return (sort_keys[at] for at in range(end - 1, -1, -1))


def _matches(sandbox: Sandbox, query: SandboxQuery) -> bool:
    spec, external = sandbox.spec, sandbox.external
    return (
        query.tier in (None, spec.tier)
        and query.template in (None, spec.template)
        and query.external_user_id in (None, external.user_id)
        and query.external_project_id in (None, external.project_id)
        and query.labels.items() <= spec.labels.items()
    )

"""Encodes events as JSON lines, and holds the in-memory copy of the log that serves queries."""

import json
import secrets
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import UUID

from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Owner
from sandlot.model.sandbox import State

_MAX_DATA_BYTES = 64 << 10
_MAX_BATCH_BYTES = 128 << 10
_ID = attrgetter("id")

_intern_owner = lru_cache(4096)(Owner)


@dataclass(frozen=True, slots=True)
class EventBatch:
    """Events that are appended to the log together, exactly once."""

    mark: str  # the batch id
    after: int  # the id of an event that was logged before this batch
    events: list[dict[str, Any]]

    def to_lines(self, first: int) -> list[str]:
        return [
            compact_json({"id": id, **event, "batch": self.mark})
            for id, event in enumerate(self.events, first)
        ]


class LogEntry(NamedTuple):
    id: int
    at: float
    type: str
    owner: Owner
    sandbox: str | None
    timeline: bool
    batch: str
    text: str

    def to_event(self) -> Event:
        row = json.loads(self.text)
        sandbox, state = UUID(self.sandbox) if self.sandbox else None, row["state"] and State(row["state"])
        return Event(self.type, self.at, self.owner, row["actor"], sandbox, state, row["data"], self.id)


def compact_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def make_batches(events: Sequence[Event], after: int, mark: str | None = None) -> list[EventBatch]:
    """Split events into batches. Batches with the same `mark` are duplicates."""
    mark = mark or secrets.token_urlsafe(9)
    batches: list[EventBatch] = []
    size = 0
    for event in events:
        row = {
            "at": event.at,
            "type": event.type,
            "principal": event.owner.principal,
            "org": event.owner.org,
            "actor": event.actor,
            "sandbox_id": str(event.sandbox_id) if event.sandbox_id else None,
            "state": event.state,
            "data": _truncate_data(event.data),
        }
        size += (length := len(compact_json(row)))
        if not batches or size > _MAX_BATCH_BYTES:
            batches.append(EventBatch(f"{mark}{len(batches) or ''}", after, []))
            size = length
        batches[-1].events.append(row)
    return batches


def _truncate_data(data: dict[str, Any]) -> dict[str, Any]:
    if len(compact_json(data)) <= _MAX_DATA_BYTES:
        return data
    short = (field for field in data.items() if len(compact_json(field)) <= 1024)
    return {**dict(islice(short, 48)), "truncated": True}


class EventCache:
    def __init__(self) -> None:
        self.floor = 0  # the events up to this id have been dropped
        self.last_id = 0
        self.batch_ids: set[str] = set()
        self._size = 0
        self._entries: dict[Hashable, list[LogEntry]] = {None: []}  # keyed by None (all), owner, and sandbox

    def add(self, text: str) -> LogEntry:
        row = json.loads(text)
        sandbox = row["sandbox_id"] and sys.intern(row["sandbox_id"])
        owner, type, batch = (
            _intern_owner(row["principal"], row["org"]),
            sys.intern(row["type"]),
            row["batch"],
        )
        line = LogEntry(row["id"], row["at"], type, owner, sandbox, bool(row["state"]), batch, text)
        for key in {None, owner, sandbox}:
            self._entries.setdefault(key, []).append(line)
        self.batch_ids.add(batch)
        self.last_id = line.id
        self._size += len(text)
        return line

    def drop_through(self, floor: int) -> None:
        if floor <= self.floor:
            return
        self.floor, self.last_id = floor, max(self.last_id, floor)
        everything = self._entries[None]
        expired = everything[: bisect_right(everything, floor, key=_ID)]
        self.batch_ids.difference_update(line.batch for line in expired)
        self._size -= sum(len(line.text) for line in expired)
        for key in {key for line in expired for key in (None, line.owner, line.sandbox)}:
            lines = self._entries[key]
            del lines[: bisect_right(lines, floor, key=_ID)]
            if key and not lines:
                del self._entries[key]

    def retention_floor(self, before: float, keep: int, max_bytes: int) -> int:
        """Return the floor that leaves no event older than `before`, and at most `keep` and `max_bytes`."""
        floor, size = self.floor, self._size
        for line in self._entries[None]:
            if line.at >= before and line.id > self.last_id - keep and size <= max_bytes:
                break
            floor, size = line.id, size - len(line.text)
        return floor

    def find(self, query: EventQuery) -> list[Event]:
        return [line.to_event() for line in islice(self._matches(query), query.limit)]

    def _matches(self, query: EventQuery) -> Iterator[LogEntry]:
        lines = self._entries.get(str(query.sandbox_id) if query.sandbox_id else query.owner, [])
        end = len(lines) if query.before is None else bisect_left(lines, query.before, key=_ID)
        span = range(bisect_right(lines, query.after, key=_ID), end)
        prefixes = tuple(each[:-1] for each in query.types if each.endswith("*"))
        for at in reversed(span) if query.newest_first else span:
            line = lines[at]
            if (
                (not query.types or line.type in query.types or line.type.startswith(prefixes))
                and (line.timeline or not query.timeline)
                and query.owner in (None, line.owner)
            ):
                yield line

"""The SQLite store, for a single server."""

import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

from pydantic import TypeAdapter

from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Owner
from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Sandbox, SandboxQuery, State, Tier
from sandlot.store import usage_totals
from sandlot.store.database import Database, Invalidate, Write
from sandlot.store.interface import Collection, NameTaken, Store
from sandlot.store.read_cache import ReadCache

T = TypeVar("T")

_SANDBOX = TypeAdapter(Sandbox)
_OWNER_CLAUSE = "principal = ? AND org = ?"
_TENANT_USAGE = (
    f"SELECT total(state != 'detached'), total(disk_mb) FROM sandboxes WHERE {_OWNER_CLAUSE} AND tier = ?"
)
_SAVE = """
    INSERT INTO sandboxes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (id) DO UPDATE SET
        name = excluded.name, receipt = excluded.receipt, machine = excluded.machine, state = excluded.state,
        tier = excluded.tier, disk_mb = excluded.disk_mb, created_at = excluded.created_at,
        due_at = excluded.due_at, record = excluded.record
"""
_TOUCH = """
    UPDATE sandboxes SET record = json_set(record, '$.active_at', max(?, json_extract(record, '$.active_at')))
    WHERE id = ?
"""
_TRIM_BATCH = 2000
_SELECTIVE_STATES = frozenset(State) - {
    State.STOPPED,
    State.DETACHED,
}  # only stopped and detached sandboxes accumulate


@lru_cache(256)
def _decode(record: str) -> Sandbox:
    return _SANDBOX.validate_json(record)


class _Where:
    def __init__(self) -> None:
        self.clauses = ["1"]
        self.values: list[object] = []

    def add(self, clause: str, *values: object) -> None:
        """A clause with a value of None is left out."""
        if None not in values:
            self.clauses.append(f"({clause})")
            self.values += values

    def add_owner(self, owner: Owner | None, *, indexed: bool = True) -> None:
        if owner:
            self.add(_OWNER_CLAUSE if indexed else "+principal = ? AND +org = ?", owner.principal, owner.org)

    def __str__(self) -> str:
        return " AND ".join(self.clauses)


class SqliteStore(Store):
    def __init__(self, path: Path, reserve: Path | None = None) -> None:
        self.database = Database(path, usage_totals.SETUP_SQL, reserve)
        self._sandbox_cache = ReadCache[UUID, Sandbox]()
        self._document_caches: dict[str, ReadCache[tuple[object, ...], Any]] = {}  # by kind

    async def close(self) -> None:
        await self.database.close()

    def collection(self, kind: str, schema: type[T]) -> Collection[T]:
        return _SqliteCollection(self, kind, schema, self._document_caches.setdefault(kind, ReadCache()))

    async def get(self, id: UUID) -> Sandbox | None:
        if known := self._sandbox_cache.get(id):
            return known
        for (record,) in self.database.read("SELECT record FROM sandboxes WHERE id = ?", [id.hex]):
            sandbox = _decode(record)
            if self.database.no_commit_pending:
                self._sandbox_cache.put(id, sandbox, len(record))
            return sandbox
        return None

    async def by_name(self, owner: Owner, name: str) -> Sandbox | None:
        return self._select_one(f"{_OWNER_CLAUSE} AND name = ?", owner.principal, owner.org, name)

    async def by_idempotency_key(self, owner: Owner, key: str) -> Sandbox | None:
        return self._select_one(f"{_OWNER_CLAUSE} AND receipt = ?", owner.principal, owner.org, key)

    async def by_machine(self, machine: str) -> Sandbox | None:
        return self._select_one("machine = ?", machine)

    async def find(self, query: SandboxQuery) -> list[Sandbox]:
        where = _Where()
        # "+" stops the planner from using an index. A page needs an index that is sorted and skips few rows.
        by_state = not query.limit or (len(query.states) == 1 and query.states <= _SELECTIVE_STATES)
        where.add_owner(query.owner, indexed=not (by_state and query.limit))
        column = "state" if by_state else "+state"
        where.add(f"{column} IN ({', '.join('?' * len(query.states))})", *query.states)
        where.add("tier = ?", query.tier)
        where.add("json_extract(record, '$.spec.template') = ?", query.template)
        where.add("json_extract(record, '$.external.user_id') = ?", query.external_user_id)
        where.add("json_extract(record, '$.external.project_id') = ?", query.external_project_id)
        for label in query.labels.items():
            where.add(
                "EXISTS (SELECT 1 FROM json_each(record, '$.spec.labels') WHERE key = ? AND value = ?)",
                *label,
            )
        if query.before:
            where.add("(created_at, id) < (?, ?)", query.before[0], query.before[1].hex)
        sql = f"SELECT record FROM sandboxes WHERE {where} ORDER BY created_at DESC, id DESC LIMIT ?"
        return [_decode(record) for (record,) in self.database.read(sql, [*where.values, query.limit or -1])]

    async def find_due(self, now: float) -> tuple[list[UUID], float | None]:
        rows = self.database.read("SELECT id FROM sandboxes WHERE due_at <= ? ORDER BY due_at", [now])
        [(following,)] = self.database.read("SELECT min(due_at) FROM sandboxes WHERE due_at > ?", [now])
        return [UUID(id) for (id,) in rows], following

    async def tenant_usage(self, owner: Owner, tier: Tier) -> TenantUsage:
        return TenantUsage(
            *map(int, self.database.read(_TENANT_USAGE, [owner.principal, owner.org, tier])[0])
        )

    async def count_by_state(self) -> dict[State, int]:
        rows = self.database.read("SELECT state, count(*) FROM sandboxes GROUP BY state")
        return dict.fromkeys(State, 0) | {State(state): count for state, count in rows}

    async def save(
        self,
        sandbox: Sandbox,
        events: Sequence[Event] = (),
        admit: Callable[[TenantUsage], None] | None = None,
    ) -> None:
        owner, spec = sandbox.owner, sandbox.spec
        visible = sandbox.state is not State.DETACHED
        row = (
            *(sandbox.id.hex, owner.principal, owner.org),
            sandbox.name if visible else None,
            sandbox.receipt.key if sandbox.receipt and visible else None,
            *(sandbox.machine, sandbox.state, spec.tier, spec.disk_mb, sandbox.created_at, sandbox.due_at),
            record := _SANDBOX.dump_json(sandbox).decode(),
        )

        def work(database: sqlite3.Connection) -> None:
            if admit:
                admit(usage_totals.usage_excluding(database, sandbox))
            try:
                database.execute(_SAVE, row)
            except sqlite3.IntegrityError as error:
                if "sandboxes.name" in str(error):
                    raise NameTaken(sandbox.name) from None
                raise

        def invalidate(committed: bool) -> None:
            self._sandbox_cache.invalidate(sandbox.id)
            if committed:
                self._sandbox_cache.put(sandbox.id, sandbox, len(record))

        await self.write(work, events, invalidate)

    async def remove(self, id: UUID, events: Sequence[Event] = ()) -> None:
        await self.write(
            lambda database: database.execute("DELETE FROM sandboxes WHERE id = ?", [id.hex]),
            events,
            lambda _: self._sandbox_cache.invalidate(id),
        )

    async def touch(self, activity: Mapping[UUID, float]) -> None:
        rows = [(at, id.hex) for id, at in activity.items()]
        await self.write(
            lambda database: database.executemany(_TOUCH, rows),
            (),
            lambda _: self._sandbox_cache.invalidate(*activity),
        )

    async def append(self, events: Sequence[Event]) -> None:
        await self.write(lambda _: None, events)

    async def events(self, query: EventQuery) -> list[Event]:
        where = _Where()
        where.add_owner(query.owner, indexed=not query.sandbox_id)  # the sandbox index is more selective
        where.add("sandbox_id = ?", query.sandbox_id.hex if query.sandbox_id else None)
        where.add("id > ?", query.after)
        where.add("id < ?", query.before)
        if query.timeline:
            where.add("state IS NOT NULL")
        if query.types:
            tests = ["instr(type, ?) = 1" if each.endswith("*") else "type = ?" for each in query.types]
            where.add(" OR ".join(tests), *(each.removesuffix("*") for each in query.types))
        sql = f"SELECT * FROM events WHERE {where} ORDER BY id {'DESC' if query.newest_first else ''} LIMIT ?"
        return [
            Event(
                type,
                at,
                Owner(principal, org),
                actor,
                sandbox and UUID(sandbox),
                state and State(state),
                json.loads(data),
                id,
            )
            for id, at, type, principal, org, actor, sandbox, state, data in self.database.read(
                sql, [*where.values, query.limit]
            )
        ]

    async def trim_events(self, before: float, keep: int) -> None:
        [(newest,)] = self.database.read("SELECT coalesce(max(id), 0) FROM events")
        batch = f"SELECT id, at FROM events ORDER BY id LIMIT {_TRIM_BATCH}"
        oldest = f"SELECT id FROM ({batch}) WHERE at < ? OR id <= ?"
        while expired := self.database.read(oldest, [before, newest - keep]):
            await self.write(
                lambda database: database.executemany("DELETE FROM events WHERE id = ?", expired), ()
            )

    async def write(self, work: Write, events: Sequence[Event], invalidate: Invalidate = None) -> None:
        rows = [
            (
                *(event.at, event.type, event.owner.principal, event.owner.org, event.actor),
                *(event.sandbox_id.hex if event.sandbox_id else None, event.state, json.dumps(event.data)),
            )
            for event in events
        ]

        def write_with_events(database: sqlite3.Connection) -> None:
            work(database)
            database.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

        await self.database.write(write_with_events, invalidate)
        if events and self.on_events:
            self.on_events(events)

    def _select_one(self, condition: str, *values: object) -> Sandbox | None:
        rows = self.database.read(f"SELECT record FROM sandboxes WHERE {condition}", values)
        return _decode(rows[0][0]) if rows else None


class _SqliteCollection(Collection[T]):
    def __init__(
        self, store: SqliteStore, kind: str, schema: type[T], cache: ReadCache[tuple[object, ...], Any]
    ) -> None:
        self._store = store
        self._cache = cache
        self._kind = kind
        self._adapter = TypeAdapter(schema)
        frozen = getattr(getattr(schema, "__dataclass_params__", None), "frozen", False)
        # Cache only frozen values, because a reader could modify any other.
        self._cacheable_type = schema if frozen else None

    async def get(self, key: str) -> T | None:
        return self._read_range(key, key).get(key)

    async def all(self, prefix: str = "") -> dict[str, T]:
        return dict(self._read_range(prefix, prefix + "\U0010ffff"))

    async def put(self, key: str, value: T, events: Sequence[Event] = ()) -> None:
        row = self._kind, key, self._adapter.dump_json(value).decode()
        await self._store.write(
            lambda database: database.execute("REPLACE INTO documents VALUES (?, ?, ?)", row),
            events,
            lambda _: self._cache.clear(),
        )

    async def delete(self, key: str, events: Sequence[Event] = ()) -> None:
        sql = "DELETE FROM documents WHERE kind = ? AND key = ?"
        await self._store.write(
            lambda database: database.execute(sql, [self._kind, key]), events, lambda _: self._cache.clear()
        )

    def _read_range(self, first: str, last: str) -> dict[str, T]:
        found: dict[str, T] | None = self._cache.get(cache_key := (self._cacheable_type, first, last))
        if found is None:
            sql = "SELECT key, value FROM documents WHERE kind = ? AND key BETWEEN ? AND ? ORDER BY key"
            rows = self._store.database.read(sql, [self._kind, first, last])
            found = {key: self._adapter.validate_json(value) for key, value in rows}
            if self._cacheable_type and self._store.database.no_commit_pending:
                self._cache.put(
                    cache_key, found, len(last) + sum(len(key) + len(value) for key, value in rows)
                )
        return found

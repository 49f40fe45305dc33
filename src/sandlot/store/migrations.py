"""The database schema. Its version is the number of migrations applied. Append, and never edit."""

import sqlite3

from sandlot.model.errors import SetupError

MIGRATIONS = [
    # A record is JSON, and the other columns repeat the parts of it that are searched.
    """
    CREATE TABLE sandboxes (
        id TEXT PRIMARY KEY,
        principal TEXT NOT NULL,
        org TEXT NOT NULL,
        name TEXT,
        receipt TEXT,
        machine TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        tier TEXT NOT NULL,
        disk_mb INTEGER NOT NULL,
        created_at REAL NOT NULL,
        due_at REAL,
        record TEXT NOT NULL
    );
    CREATE UNIQUE INDEX sandboxes_by_name ON sandboxes (principal, org, name);
    CREATE UNIQUE INDEX sandboxes_by_receipt ON sandboxes (principal, org, receipt) WHERE receipt IS NOT NULL;
    CREATE INDEX sandboxes_by_owner ON sandboxes (principal, org, created_at, id);
    CREATE INDEX sandboxes_by_age ON sandboxes (created_at, id);
    CREATE INDEX sandboxes_by_state ON sandboxes (state);
    CREATE INDEX sandboxes_by_due ON sandboxes (due_at) WHERE due_at IS NOT NULL;

    CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        at REAL NOT NULL,
        type TEXT NOT NULL,
        principal TEXT NOT NULL,
        org TEXT NOT NULL,
        actor TEXT NOT NULL,
        sandbox_id TEXT,
        state TEXT,
        data TEXT NOT NULL
    );
    CREATE INDEX events_by_owner ON events (principal, org);
    CREATE INDEX events_by_sandbox ON events (sandbox_id);
    CREATE INDEX events_of_timelines ON events (sandbox_id) WHERE state IS NOT NULL;

    CREATE TABLE documents (
        kind TEXT NOT NULL,
        key TEXT NOT NULL,
        value TEXT NOT NULL,
        PRIMARY KEY (kind, key)
    ) WITHOUT ROWID;
    """,
    # Lets a page of running sandboxes skip the stopped ones.
    """
    DROP INDEX sandboxes_by_state;
    CREATE INDEX sandboxes_by_state ON sandboxes (state, created_at, id);
    """,
]


def migrate(database: sqlite3.Connection) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > len(MIGRATIONS):
        raise SetupError(
            f"the database has version {version}, but this Sandlot supports up to {len(MIGRATIONS)}. "
            "Run the newer Sandlot that wrote it."
        )
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")

"""SQLite for asyncio, with synchronous reads and group commit."""

import asyncio
import sqlite3
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from sandlot.model.errors import SetupError, Unavailable
from sandlot.store.disk_reserve import DiskReserve
from sandlot.store.migrations import migrate

Write = Callable[[sqlite3.Connection], object]
Invalidate = Callable[[bool], object] | None

_DISK_FULL_CODES = sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE


@dataclass(slots=True)
class _PendingWrite:
    work: Write
    invalidate: Invalidate
    done: asyncio.Future[None]
    failure: Exception | None = None


class Database:
    """Statements take microseconds, so they run on the event loop.

    Only a commit, which waits for the disk, runs in a thread. Writes that arrive meanwhile share the next
    commit.
    """

    def __init__(self, path: Path, setup_sql: str = "", reserve: Path | None = None) -> None:
        """`setup_sql` runs on the writer connection, whose temporary tables are in memory.

        `reserve` is a file on the same disk that reserves free space.
        """
        self._writer = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        try:
            self._writer.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
            migrate(self._writer)
            self._writer.executescript(f"PRAGMA temp_store = MEMORY; {setup_sql}")
        except (sqlite3.DatabaseError, SetupError) as error:
            self._writer.close()
            raise SetupError(f"cannot open {path}: {error}") from None
        self._reader = sqlite3.connect(path, isolation_level=None)
        self._reserve = DiskReserve(reserve) if reserve else None
        if self._reserve:
            self._reserve.refill()
        self._waiting: list[_PendingWrite] = []
        self._committing: list[_PendingWrite] = []
        self._commit_requests: SimpleQueue[asyncio.AbstractEventLoop | None] = SimpleQueue()
        # A plain thread, because an executor's futures would double the cost of a commit.
        self._thread = threading.Thread(target=self._commit_loop, name="commit", daemon=True)
        self._thread.start()

    async def close(self) -> None:
        while self._committing:
            await asyncio.sleep(0.001)
        self._commit_requests.put(None)
        self._thread.join()
        self._reader.close()
        self._writer.close()

    @property
    def no_commit_pending(self) -> bool:
        """Whether a read stays valid until the next write. A commit is visible before its callback runs."""
        return not self._committing

    def read(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Run a query. It sees only committed data."""
        return self._reader.execute(sql, parameters).fetchall()

    async def write(self, work: Write, invalidate: Invalidate = None) -> None:
        """Run `work` atomically. If it raises, it has no effect.

        `invalidate` is called with False before any reader can see the change. It is called with True after
        the commit, before any writer resumes, even if this call was cancelled.
        """
        job = _PendingWrite(work, invalidate, asyncio.get_running_loop().create_future())
        self._waiting.append(job)
        if not self._committing:
            self._begin_batch()
        await job.done

    def _begin_batch(self) -> None:
        self._committing, self._waiting = self._waiting, []
        try:
            self._writer.execute("BEGIN IMMEDIATE")
            for job in self._committing:
                job.failure = None
                if job.invalidate:
                    job.invalidate(False)
                self._run_in_savepoint(job)
        except sqlite3.Error as error:
            self._finish_batch(error)
        else:
            self._commit_requests.put(asyncio.get_running_loop())

    def _run_in_savepoint(self, job: _PendingWrite) -> None:
        self._writer.execute("SAVEPOINT one")
        try:
            job.work(self._writer)
        except sqlite3.OperationalError:
            raise  # such as a full disk, which may have ended the whole transaction
        except Exception as error:
            self._writer.execute("ROLLBACK TO one")
            job.failure = error

    def _commit_loop(self) -> None:
        while loop := self._commit_requests.get():
            try:
                self._writer.commit()
            except sqlite3.Error as error:
                loop.call_soon_threadsafe(self._finish_batch, error)
            else:
                loop.call_soon_threadsafe(self._finish_batch, None)

    def _finish_batch(self, error: sqlite3.Error | None) -> None:
        jobs, self._committing = self._committing, []
        if error:
            with suppress(sqlite3.Error):
                self._writer.rollback()
        if self._reserve and not error:
            self._reserve.refill()
        elif (
            self._reserve
            and getattr(error, "sqlite_errorcode", 0) in _DISK_FULL_CODES
            and self._reserve.release_some()
        ):
            jobs, self._waiting = [], jobs + self._waiting
        for job in jobs:
            if error:
                job.failure = Unavailable(f"the server cannot write its database: {error}")
            if job.invalidate and not job.failure:
                job.invalidate(True)
            if not job.done.cancelled():
                job.done.set_exception(job.failure) if job.failure else job.done.set_result(None)
        if self._waiting:
            self._begin_batch()

"""SQLite under asyncio: reads at once, and writes committed in groups."""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from sandlot.model.errors import SetupError, Unavailable
from sandlot.store.migrations import migrate

Write = Callable[[sqlite3.Connection], object]


class Database:
    """Statements take microseconds and run on the event loop. Only a commit, which waits for the disk,
    goes to a thread, and the writes that arrive meanwhile share the next one.
    """

    def __init__(self, path: Path) -> None:
        self._writer = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        try:
            self._writer.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
            migrate(self._writer)
        except (sqlite3.DatabaseError, SetupError) as error:
            self._writer.close()
            raise SetupError(f"cannot open {path}: {error}") from None
        self._reader = sqlite3.connect(path, isolation_level=None)
        self._thread = ThreadPoolExecutor(1, "commit")
        self._waiting: list[tuple[Write, asyncio.Future[None]]] = []
        self._draining: asyncio.Task[None] | None = None

    async def close(self) -> None:
        if self._draining:
            await self._draining
        self._thread.shutdown()
        self._reader.close()
        self._writer.close()

    def read(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Sees only what is committed."""
        return self._reader.execute(sql, parameters).fetchall()

    async def write(self, work: Write) -> None:
        """`work` takes effect wholly or, if it raises, not at all."""
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((work, done))
        self._draining = self._draining or asyncio.create_task(self._drain())
        await done

    async def _drain(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting, []
            outcomes: list[Exception | None]
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                outcomes = [self._attempt(work) for work, _ in batch]
                await asyncio.get_running_loop().run_in_executor(self._thread, self._writer.commit)
            except sqlite3.Error as error:
                self._writer.rollback()
                outcomes = [Unavailable(f"the server cannot write its database: {error}") for _ in batch]
            for (_, done), failure in zip(batch, outcomes, strict=True):
                if not done.cancelled():
                    done.set_exception(failure) if failure else done.set_result(None)
        self._draining = None

    def _attempt(self, work: Write) -> Exception | None:
        self._writer.execute("SAVEPOINT one")
        try:
            work(self._writer)
        except sqlite3.OperationalError:
            raise  # such as a full disk, which may have ended the whole transaction
        except Exception as error:
            self._writer.execute("ROLLBACK TO one")
            return error
        return None

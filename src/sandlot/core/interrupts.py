"""Interrupts the slow part of a start, such as a pull, so that a stop or delete need not wait."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from uuid import UUID

from sandlot.model.errors import Conflict


class Interrupted(Conflict):
    code = "interrupted"


class Interrupts:
    def __init__(self) -> None:
        self._requested: Counter[UUID] = Counter()
        self._scopes: dict[UUID, asyncio.Timeout] = {}
        self._closed = False

    @asynccontextmanager
    async def interruptible(self, id: UUID) -> AsyncIterator[None]:
        """Let the block be cancelled at any await, raising Interrupted.

        The caller holds the sandbox's lock.
        """
        scope = asyncio.timeout(None)
        try:
            if not (self._closed or id in self._requested):
                async with scope:
                    self._scopes[id] = scope
                    yield
                return
        except TimeoutError:
            if not scope.expired():
                raise
        finally:
            self._scopes.pop(id, None)
        cause = "the server was shut down" if self._closed else "it was stopped or deleted"
        raise Interrupted(f"the sandbox did not finish starting, because {cause}.")

    @contextmanager
    def interrupting(self, id: UUID) -> Iterator[None]:
        """Interrupt the sandbox's `interruptible` block, whether it runs now or starts during this one."""
        self._requested[id] += 1
        self._cancel_scope(id)
        try:
            yield
        finally:
            self._requested -= Counter([id])

    def close(self) -> None:
        self._closed = True
        for id in list(self._scopes):
            self._cancel_scope(id)

    def _cancel_scope(self, id: UUID) -> None:
        if scope := self._scopes.pop(id, None):
            scope.reschedule(0)

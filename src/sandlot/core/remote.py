"""What an outside service last said, so that it is asked seldom and a short outage goes unnoticed."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from sandlot.outbound.http import Failed

T = TypeVar("T")
log = logging.getLogger(__name__)

GRACE = 3600  # seconds past its time that an answer still serves, while no newer can be had
PAUSE = 5  # seconds at the least between two requests, unless answers are to be kept for less


class Remote(Generic[T]):
    def __init__(
        self, name: str, fetch: Callable[[], Awaitable[T]], lifetime: float, now: Callable[[], float]
    ) -> None:
        self._name = name
        self._fetch = fetch
        self._lifetime = lifetime
        self._now = now
        self._lock = asyncio.Lock()
        self._value: T | None = None
        self._answered_at = self._asked_at = -math.inf

    async def get(self, *, suspect: bool = False) -> T | None:
        """None if there is no answer to go by. `suspect` asks again before the last one's time is up."""
        # While one caller waits for a newer answer, the others make do with the last.
        good_for = self._lifetime + (GRACE if self._lock.locked() else 0)
        if suspect or not self._within(self._answered_at, good_for):
            waiting_since = self._now()
            async with self._lock:  # callers at once share one request
                pause = min(PAUSE, self._lifetime)
                if self._asked_at <= waiting_since and not self._within(self._asked_at, pause):
                    await self._ask()
        return self._value if self._within(self._answered_at, self._lifetime + GRACE) else None

    async def _ask(self) -> None:
        try:
            self._value = await self._fetch()
            self._answered_at = self._now()
        except Failed as error:
            log.warning("could not read %s: %s", self._name, error)
        self._asked_at = self._now()

    def _within(self, moment: float, seconds: float) -> bool:
        return self._now() - moment < seconds

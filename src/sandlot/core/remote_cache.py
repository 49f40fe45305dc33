"""What an outside service last said, so that it is asked seldom and a short outage goes unnoticed."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from sandlot.outbound.http import RequestFailed

T = TypeVar("T")
log = logging.getLogger(__name__)

STALE_GRACE = 3600  # seconds past its time that an answer still serves, while no newer can be had
MIN_REFRESH_INTERVAL = 5  # seconds at the least between two requests, unless answers are to be kept for less


class RemoteCache(Generic[T]):
    def __init__(
        self, name: str, fetch: Callable[[], Awaitable[T]], lifetime: float, now: Callable[[], float]
    ) -> None:
        self._name = name
        self._fetch = fetch
        self._ttl = lifetime
        self._now = now
        self._lock = asyncio.Lock()
        self._value: T | None = None
        self._fetched_at = self._attempted_at = -math.inf

    async def get(self, *, force_refresh: bool = False) -> T | None:
        """None if there is no answer to go by. `suspect` asks again before the last one's time is up."""
        # While one caller waits for a newer answer, the others make do with the last.
        good_for = self._ttl + (STALE_GRACE if self._lock.locked() else 0)
        if force_refresh or not self._within(self._fetched_at, good_for):
            waiting_since = self._now()
            async with self._lock:  # callers at once share one request
                delay = min(MIN_REFRESH_INTERVAL, self._ttl)
                if self._attempted_at <= waiting_since and not self._within(self._attempted_at, delay):
                    await self._refresh()
        return self._value if self._within(self._fetched_at, self._ttl + STALE_GRACE) else None

    async def _refresh(self) -> None:
        try:
            self._value = await self._fetch()
            self._fetched_at = self._now()
        except RequestFailed as error:
            log.warning("could not read %s: %s", self._name, error)
        self._attempted_at = self._now()

    def _within(self, moment: float, seconds: float) -> bool:
        return self._now() - moment < seconds

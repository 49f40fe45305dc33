"""A cache for an external service's response, which reduces requests and hides short outages."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from sandlot.outbound.http import RequestFailed

T = TypeVar("T")
log = logging.getLogger(__name__)

STALE_GRACE = 3600  # seconds that an expired value is still used while a refresh fails
MIN_REFRESH_INTERVAL = 5  # minimum seconds between requests, unless the TTL is shorter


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
        """Return the value, or None if there is no usable one.

        `force_refresh` refetches before it expires.
        """
        # While one caller refreshes the value, the others use the stale one.
        max_age = self._ttl + (STALE_GRACE if self._lock.locked() else 0)
        if force_refresh or not self._within(self._fetched_at, max_age):
            waiting_since = self._now()
            async with self._lock:  # concurrent callers share one request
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

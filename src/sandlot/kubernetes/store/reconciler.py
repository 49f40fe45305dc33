"""Checks each object a while after it changes, to finish the work of a writer that crashed.

Every replica does this. Each step is a compare-and-swap or idempotent, and a finished object costs no
request.
"""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable

from sandlot.kubernetes.client.informer import InformerCache
from sandlot.kubernetes.client.objects import Object, VersionConflict, annotations_of, name_of
from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

GRACE = 5.0  # seconds that a writer has between two steps

# Takes an object's name and the seconds since it changed. Returns whether to check it again.
Reconcile = Callable[[str, float], Awaitable[bool]]


class Reconciler:
    def __init__(
        self, cache: InformerCache, reconcile: Reconcile, watched_annotations: tuple[str, ...]
    ) -> None:
        """`watched_annotations` are the annotations that a writer's steps change."""
        self._cache = cache
        self._reconcile = reconcile
        self._watched_annotations = watched_annotations
        # When to check each object, and when it changed.
        self._queue: OrderedDict[str, tuple[float, float]] = OrderedDict()
        self._enqueued = asyncio.Event()

    async def run(self) -> None:
        for obj in self._cache.all():
            self._object_changed(None, obj)
        unsubscribe = self._cache.subscribe(self._object_changed)
        try:
            while True:
                await self._process_next()
        finally:
            unsubscribe()

    def _object_changed(self, old: Object | None, new: Object | None) -> None:
        if not (old and new) or any(
            annotations_of(old).get(it) != annotations_of(new).get(it) for it in self._watched_annotations
        ):
            self._enqueue(name_of(new or old or {}), time.monotonic())

    def _enqueue(self, name: str, changed_at: float) -> None:
        self._queue.pop(name, None)
        self._queue[name] = time.monotonic() + GRACE, changed_at
        self._enqueued.set()

    async def _process_next(self) -> None:
        if not self._queue:
            self._enqueued.clear()
            await self._enqueued.wait()
        name, (due, changed_at) = next(iter(self._queue.items()))
        await asyncio.sleep(max(due - time.monotonic(), 0))
        if self._queue[name][0] != due:
            return
        del self._queue[name]
        try:
            again = await self._reconcile(name, time.monotonic() - changed_at)
        except VersionConflict:
            again = True
        except Exception as error:
            again = isinstance(error, SandlotError)
            log.warning("could not finish a write to %s: %s", name, error, exc_info=not again)
        if again and name not in self._queue:
            self._enqueue(name, changed_at)

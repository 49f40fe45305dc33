"""An informer cache: an in-memory copy of the objects of one kind, updated by a watch."""

import asyncio
import logging
import random
import sys
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Mapping
from contextlib import aclosing
from typing import Any

from sandlot.kubernetes.client.connection import Connection, Request, backoff
from sandlot.kubernetes.client.objects import (
    POD,
    Kind,
    Object,
    VersionExpired,
    labels_of,
    name_of,
    resource_version_of,
    uid_of,
)
from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

Listener = Callable[[Object | None, Object | None], None]  # (old, new); None if the object does not exist

_PAGE = 250
# The only Pod spec fields that are cached. The spec is most of a Pod's size.
_POD_SPEC_FIELDS = "nodeName", "volumes", "runtimeClassName"
_MAX_TOMBSTONES = 4096


def label_selector(labels: Mapping[str, str]) -> str:
    return ",".join(f"{key}={value}" for key, value in labels.items())


async def list_pages(
    connection: Connection, kind: Kind, query: Mapping[str, str], headers: Mapping[str, str] | None = None
) -> AsyncIterator[Object]:
    """Yield the pages of one consistent list. Raises VersionExpired if reading them takes minutes."""
    paging: dict[str, str | int] = {"limit": _PAGE}
    while True:
        request = Request("GET", kind.path(connection.namespace), None, {**query, **paging}, headers or {})
        page = await connection.send(request)
        page["items"] = page.get("items") or []
        yield page
        if not page["metadata"].get("continue"):
            return
        paging["continue"] = page["metadata"]["continue"]


class Index:
    """Indexes a cache's objects by the keys that a function returns for each."""

    def __init__(self, keys: Callable[[Object], Iterable[Hashable]]) -> None:
        self._key_function = keys
        self._by_key: dict[Hashable, dict[str, Object]] = {}

    def get(self, key: Hashable) -> list[Object]:
        return list(self._by_key.get(key, {}).values())

    def update(self, old: Object | None, new: Object | None) -> None:
        if old:
            for key in set(self._key_function(old)):
                del self._by_key[key][name_of(old)]
                if not self._by_key[key]:
                    del self._by_key[key]
        if new:
            for key in self._key_function(new):
                self._by_key.setdefault(key, {})[name_of(new)] = new


class InformerCache:
    """Cached objects are shared, so do not modify them. An object never reverts to an older version."""

    def __init__(self, connection: Connection, kind: Kind, labels: Mapping[str, str]) -> None:
        self.kind = kind
        self.connected = False  # whether the watch is connected
        self._connection = connection
        self._labels = labels
        self._objects: dict[str, Object] = {}
        self._listeners: list[Listener] = []
        self._indexes: list[Index] = []
        self._version = 0  # every change up to this one has been seen
        # Deleted uids that the watch may still report.
        self._tombstones: OrderedDict[str, None] = OrderedDict()
        # During a list, the names that other requests have observed.
        self._observed_during_list: set[str] | None = None
        self._start_lock = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()

    async def ensure_synced(self) -> None:
        """Fill the cache and start its watch, unless that is already done."""
        async with self._start_lock:
            if not self._task:
                await self._relist()
                self.connected = True
                self._task = asyncio.create_task(self._list_and_watch(), name=f"watch {self.kind.plural}")

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def get(self, name: str) -> Object | None:
        return self._objects.get(name)

    def all(self) -> list[Object]:
        return list(self._objects.values())

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        """Call `listener` for every later change, from any writer. Return a function that unsubscribes."""
        self._listeners = [*self._listeners, listener]

        def unsubscribe() -> None:
            self._listeners = [each for each in self._listeners if each is not listener]

        return unsubscribe

    def add_index(self, keys: Callable[[Object], Iterable[Hashable]]) -> Index:
        index = Index(keys)
        for obj in self._objects.values():
            index.update(None, obj)
        self._indexes.append(index)
        return index

    async def wait_for(self, name: str, test: Callable[[Object | None], object]) -> Object | None:
        """Wait until `test` is true for the named object, which is None if absent."""
        while not test(obj := self.get(name)):
            await self._changed.wait()
        return obj

    async def wait_for_version(self, version: int) -> None:
        """Wait until the cache has seen every change up to `version`, a version of one of its objects."""
        while self._version < version:
            await self._changed.wait()

    def observe(self, obj: Object) -> None:
        """Update the cache from a request's response, ahead of the watch."""
        if resource_version_of(obj) <= self._version:
            return
        if self._labels.items() <= labels_of(obj).items():
            if self._observed_during_list is not None:
                self._observed_during_list.add(name_of(obj))
            self._put(obj)
        else:
            self._remove(obj)

    def observe_delete(self, name: str, uid: str) -> None:
        self._tombstones[uid] = None
        if len(self._tombstones) > _MAX_TOMBSTONES:
            self._tombstones.popitem(last=False)
        if (cached := self.get(name)) and uid_of(cached) == uid:
            self._set(name, None)

    async def _list_and_watch(self) -> None:
        failures, expired = 0, False
        while True:
            began = time.monotonic()
            try:
                if expired:
                    await self._relist()
                    expired = False
                await self._watch()
            except VersionExpired:
                expired = True
            except Exception as error:
                if self.connected:
                    unexpected = not isinstance(error, SandlotError)
                    log.warning("lost the watch of %s: %s", self.kind.plural, error, exc_info=unexpected)
                self.connected = False
            failures = 0 if time.monotonic() - began > 5 else failures + 1
            await asyncio.sleep(backoff(failures))

    async def _relist(self) -> None:
        listed: set[str] = set()
        observed: set[str] = set()
        self._observed_during_list = observed
        # Versions decrease when etcd is restored from a backup, so the list overrides the cache.
        self._version = version = 0
        try:
            async for page in list_pages(
                self._connection, self.kind, {"labelSelector": label_selector(self._labels)}
            ):
                version = resource_version_of(page)
                for obj in page["items"]:
                    listed.add(name := name_of(obj))
                    cached = self.get(name)
                    if cached and name not in observed and resource_version_of(cached) > version:
                        self._set(name, None)
                    self._put(obj)
        finally:
            self._observed_during_list = None
        for name in self._objects.keys() - listed:
            if name not in observed or resource_version_of(self._objects[name]) <= version:
                self._set(name, None)
        self._version = version
        self._notify_waiters()

    async def _watch(self) -> None:
        query: dict[str, str | int] = {
            "watch": "true",
            "allowWatchBookmarks": "true",
            "labelSelector": label_selector(self._labels),
            "resourceVersion": self._version,
            "timeoutSeconds": random.randint(65, 90),  # so a quiet watch ends before it counts as lost
        }
        path = self.kind.path(self._connection.namespace)
        async with aclosing(self._connection.watch(path, query)) as events:
            async for event in events:
                self.connected = True
                if event:
                    if event["type"] == "DELETED":
                        self._remove(event["object"])
                    elif event["type"] != "BOOKMARK":
                        self._put(event["object"])
                    self._version = max(self._version, resource_version_of(event["object"]))
                    self._notify_waiters()

    def _put(self, obj: Object) -> None:
        cached = self.get(name_of(obj))
        if uid_of(obj) not in self._tombstones and (
            not cached or resource_version_of(cached) < resource_version_of(obj)
        ):
            obj["metadata"].pop("managedFields", None)
            if self.kind is POD:
                obj = obj | {"spec": {it: obj["spec"][it] for it in _POD_SPEC_FIELDS if it in obj["spec"]}}
            self._set(name_of(obj), _intern_keys(obj))

    def _remove(self, obj: Object) -> None:
        cached = self.get(name_of(obj))
        if cached and resource_version_of(cached) <= resource_version_of(obj):
            self._set(name_of(obj), None)

    def _set(self, name: str, new: Object | None) -> None:
        old = self.get(name)
        if new:
            self._objects[name] = new
        else:
            self._objects.pop(name, None)
        for notify in (*(index.update for index in self._indexes), *self._listeners):
            try:
                notify(old, new)
            except Exception:
                log.exception("could not process the change of %s %s", self.kind.name, name)
        self._notify_waiters()

    def _notify_waiters(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()


def _intern_keys(value: Any) -> Any:
    """Return a copy with interned keys, to save memory."""
    if isinstance(value, dict):
        return {sys.intern(key): _intern_keys(each) for key, each in value.items()}
    return [_intern_keys(each) for each in value] if isinstance(value, list) else value

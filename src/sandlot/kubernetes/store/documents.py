"""Collections on Kubernetes, with one object per document."""

import asyncio
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from pydantic import TypeAdapter

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    CONFIG_MAP,
    SECRET,
    Kind,
    Object,
    ObjectNotFound,
    VersionConflict,
    annotations_of,
    labels_of,
    name_of,
    resource_version_of,
)
from sandlot.kubernetes.store import chunks, document_codec
from sandlot.kubernetes.store.document_codec import DocumentCodec, is_live
from sandlot.kubernetes.store.outbox import Outbox
from sandlot.kubernetes.store.reconciler import Reconciler
from sandlot.model.errors import SetupError
from sandlot.model.events import Event
from sandlot.store.interface import Collection

T = TypeVar("T")

# Per kind, for uncached keys. Anyone can cause such a lookup with an invalid API key.
_MAX_CONCURRENT_LOOKUPS = 4


class DocumentStore:
    """Stores documents of every kind as bytes."""

    def __init__(
        self,
        cluster: Cluster,
        outbox: Outbox,
        max_bytes: int,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        self.spawn = spawn
        self.watchers: dict[str, list[Callable[[str, Object | None], None]]] = {}
        self._cluster = cluster
        self._outbox = outbox
        self._max_output_bytes = max_bytes
        self._bytes_since_sweep = max_bytes  # bytes that were written since the last sweep
        self._caches = {
            it: cluster.cache(it, metadata_keys.role_selector(document_codec.CACHED_ROLE))
            for it in (SECRET, CONFIG_MAP)
        }
        self._keys: dict[str, list[str]] = {}  # sorted, by kind
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._deleting: set[str] = set()
        self._lookup_semaphores: dict[DocumentCodec, asyncio.Semaphore] = defaultdict(
            partial(asyncio.Semaphore, _MAX_CONCURRENT_LOOKUPS)
        )

    async def open(self) -> list[Callable[[], None]]:
        """Start watching documents. Return the functions that unsubscribe."""
        unsubscribes = []
        for object_kind, cache in self._caches.items():
            await cache.ensure_synced()
            for found in cache.all():
                metadata_keys.check_format(found)
                self._update_key_index(None, found)
            unsubscribes += [cache.subscribe(self._update_key_index), cache.subscribe(self._notify_watchers)]
            self.spawn(
                Reconciler(cache, partial(self._reconcile, object_kind), (metadata_keys.WRITES,)).run()
            )
        return unsubscribes

    async def get(self, codec: DocumentCodec, key: str) -> bytes | None:
        name = codec.object_name(key)
        if codec.is_uncached:
            return await self.read_value(codec, await self._cluster.get(codec.object_kind, name))
        if not is_live(found := self._caches[codec.object_kind].get(name)):
            async with self._lookup_semaphores[codec]:
                found = await self._cluster.get(codec.object_kind, name)
        return await self.read_value(codec, found)

    async def all(self, codec: DocumentCodec, prefix: str, *, latest: bool) -> dict[str, bytes]:
        found = self._cached(codec, prefix)
        if latest or codec.is_uncached:
            listed = {
                codec.decode_key(it): it
                for it in await self._cluster.list(codec.object_kind, codec.selector(prefix))
            }
            for key in found.keys() - listed.keys():  # so that the cache sees the deletion
                await self._cluster.get(codec.object_kind, codec.object_name(key))
            found = {key: listed[key] for key in sorted(listed) if key.startswith(prefix)}
        values = {key: await self.read_value(codec, each) for key, each in found.items()}
        return {key: value for key, value in values.items() if value is not None}

    async def read_value(self, codec: DocumentCodec, found: Object | None) -> bytes | None:
        while found:
            metadata_keys.check_format(found)
            if not chunks.chunk_names(found):
                return codec.decode_field(found, "value")
            if (value := await chunks.read(self._cluster, found)) is not None:
                return value
            earlier, found = found, await self._cluster.get(codec.object_kind, name_of(found))
            if found and resource_version_of(found) == resource_version_of(earlier):
                raise SetupError(
                    f"a Secret with a chunk of {name_of(found)} is missing. Restore it, or delete "
                    f"{name_of(found)}."
                )
        return None

    async def put(self, codec: DocumentCodec, key: str, value: bytes, events: Sequence[Event]) -> None:
        async with self._locks.setdefault(codec.object_name(key), asyncio.Lock()):
            large = len(value) > document_codec.MAX_INLINE_BYTES
            stored = await chunks.write(self._cluster, value) if large else {}
            written, _ = await self._write(codec, key, None if large else value, stored, events)
        self._bytes_since_sweep += chunks.size_of(written)
        if chunks.size_of(written) and self._bytes_since_sweep > self._max_output_bytes // 16:
            self._bytes_since_sweep = 0
            self.spawn(self._sweep())

    async def delete(self, codec: DocumentCodec, key: str, events: Sequence[Event]) -> None:
        name = codec.object_name(key)
        async with self._locks.setdefault(name, asyncio.Lock()):
            if events:
                written, sent = await self._write(codec, key, None, {}, events)
                with suppress(VersionConflict):  # it has been written again
                    if sent:
                        await self._delete_object(codec.object_kind, written)
                return
            found = self._caches[codec.object_kind].get(name)
            while found := found or await self._cluster.get(codec.object_kind, name):
                metadata_keys.check_format(found)
                if unsent := self._outbox.unsent(found):
                    await self._outbox.log.append((), unsent)
                with suppress(VersionConflict):
                    await self._delete_object(codec.object_kind, found)
                    return
                found = None

    async def _write(
        self,
        codec: DocumentCodec,
        key: str,
        value: bytes | None,
        stored: dict[str, str],
        events: Sequence[Event],
    ) -> tuple[Object, bool]:
        batches = self._outbox.log.make_batches(events)
        replaced: Object = {}

        def fill(found: Object) -> Object:
            replaced["metadata"] = dict(found["metadata"])
            codec.encode_into(found, key, value, stored)
            if batches:  # so that the reconciler can see the events
                found["metadata"]["labels"][metadata_keys.ROLE] = document_codec.CACHED_ROLE
            return self._outbox.prepare_write(found, batches)

        written = await self._cluster.update(
            codec.object_kind, codec.object_name(key), fill, blank=codec.new_object(key)
        )
        sent = await self._outbox.flush(written, batches)
        await chunks.delete(self._cluster, replaced)
        return written, sent

    async def _delete_object(self, object_kind: Kind, found: Object) -> None:
        self._deleting.add(name := name_of(found))
        try:
            await self._cluster.delete(object_kind, name, version=resource_version_of(found))
        finally:
            self._deleting.discard(name)
        await chunks.delete(self._cluster, found)

    async def _reconcile(self, object_kind: Kind, name: str, _: float) -> bool:
        if not (found := self._caches[object_kind].get(name)):
            return False
        metadata_keys.check_format(found)
        if not await self._outbox.flush(found):
            return True
        if not is_live(found):
            await self._delete_object(object_kind, found)
        return False

    async def _sweep(self) -> None:
        """Delete the oldest output above the size limit, and chunks that no document refers to."""
        everything = await self._cluster.list(SECRET, metadata_only=True)
        await chunks.delete_orphans(self._cluster, [*everything, *self._caches[CONFIG_MAP].all()])
        size = 0
        for found in sorted(everything, key=resource_version_of, reverse=True):
            if labels_of(found).get(metadata_keys.KIND) in document_codec.UNCACHED_KINDS:
                size += chunks.size_of(found)
                with suppress(VersionConflict, ObjectNotFound):
                    if size > self._max_output_bytes:
                        await self._delete_object(SECRET, found)

    def _cached(self, codec: DocumentCodec, prefix: str) -> dict[str, Object]:
        keys, cache = (
            self._keys.get(metadata_keys.label_value(codec.kind), []),
            self._caches[codec.object_kind],
        )
        span = keys[bisect_left(keys, prefix) : bisect_left(keys, prefix + "\U0010ffff")]
        return {key: found for key in span if (found := cache.get(codec.object_name(key)))}

    def _update_key_index(self, old: Object | None, new: Object | None) -> None:
        if is_live(old) != is_live(new):
            kind, key = _kind_and_key(new or old or {})
            keys = self._keys.setdefault(kind, [])
            if is_live(new):
                insort(keys, key)
            else:
                del keys[bisect_left(keys, key)]

    def _notify_watchers(self, old: Object | None, new: Object | None) -> None:
        found = new or old or {}
        own = (
            annotations_of(new).get(metadata_keys.WRITER) == self._outbox.writer_id
            if new
            else name_of(found) in self._deleting
        )
        if not own and (is_live(old) or is_live(new)):
            kind, key = _kind_and_key(found)
            for watcher in self.watchers.get(kind, ()):
                watcher(key, new if is_live(new) else None)


def _kind_and_key(found: Object) -> tuple[str, str]:
    kind = labels_of(found)[metadata_keys.KIND]
    return kind, DocumentCodec(kind).decode_key(found)


class KubernetesCollection(Collection[T]):
    def __init__(self, documents: DocumentStore, kind: str, schema: type[T]) -> None:
        self._documents = documents
        self._codec = DocumentCodec(kind)
        self._adapter = TypeAdapter(schema)

    async def get(self, key: str) -> T | None:
        value = await self._documents.get(self._codec, key)
        return None if value is None else self._adapter.validate_json(value)

    async def all(self, prefix: str = "") -> dict[str, T]:
        return self._parse(await self._documents.all(self._codec, prefix, latest=False))

    async def read_consistent(self, prefix: str = "") -> dict[str, T]:
        return self._parse(await self._documents.all(self._codec, prefix, latest=True))

    async def put(self, key: str, value: T, events: Sequence[Event] = ()) -> None:
        await self._documents.put(self._codec, key, self._adapter.dump_json(value), events)

    async def delete(self, key: str, events: Sequence[Event] = ()) -> None:
        await self._documents.delete(self._codec, key, events)

    def watch(self, changed: Callable[[str, T | None], None]) -> None:
        if self._codec.is_uncached:
            raise ValueError(f"{self._codec.kind} are not cached, so they cannot be watched")

        async def fetch(key: str) -> None:
            changed(key, await self.get(key))

        def notify(key: str, found: Object | None) -> None:
            if found and chunks.chunk_names(found):
                self._documents.spawn(fetch(key))
            else:
                value = found and self._codec.decode_field(found, "value")
                changed(key, self._adapter.validate_json(value) if value else None)

        self._documents.watchers.setdefault(metadata_keys.label_value(self._codec.kind), []).append(notify)

    def _parse(self, values: dict[str, bytes]) -> dict[str, T]:
        return {key: self._adapter.validate_json(value) for key, value in values.items()}

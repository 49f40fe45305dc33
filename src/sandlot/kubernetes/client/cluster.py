"""A client for one Kubernetes namespace. Every request updates the informer caches before it returns."""

import asyncio
import copy
import secrets
import time
from collections.abc import Callable, Mapping
from functools import partial
from urllib.parse import quote

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.connection import (
    ClusterUnreachable,
    Connection,
    Request,
    WriteOutcomeUnknown,
    backoff,
)
from sandlot.kubernetes.client.informer import InformerCache, label_selector, list_pages
from sandlot.kubernetes.client.objects import (
    POD,
    AlreadyExists,
    Kind,
    Object,
    ObjectNotFound,
    VersionConflict,
    VersionExpired,
    annotations_of,
    name_of,
    uid_of,
)
from sandlot.settings.cluster import ClusterSettings

_MAX_WRITE_IDS = 8  # recent write ids kept on each object
_METADATA_ONLY_HEADERS = {"Accept": "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"}


class Cluster:
    def __init__(self, settings: ClusterSettings) -> None:
        self._connection = Connection(settings)
        self._timeout = settings.cluster_timeout
        self._caches: dict[Kind, dict[str, InformerCache]] = {}
        self.namespace = self._connection.namespace
        # Called before each write attempt. It may raise to forbid the write; ClusterUnreachable only delays
        # it.
        self.write_guard: Callable[[Kind], None] | None = None

    async def open(self) -> None:
        """Fill the caches requested so far. Call it again to fill caches that are requested later."""
        for cache in self._all_caches():
            await cache.ensure_synced()

    async def close(self) -> None:
        for cache in self._all_caches():
            await cache.close()
        await self._connection.close()

    @property
    def connected(self) -> bool:
        """Whether every cache's watch is connected."""
        return all(cache.connected for cache in self._all_caches())

    def cache(self, kind: Kind, labels: Mapping[str, str] = metadata_keys.MANAGED_SELECTOR) -> InformerCache:
        """Return the shared cache for these labels. It is empty until `open` or its `ensure_synced`."""
        caches, key = self._caches.setdefault(kind, {}), label_selector(labels)
        if key not in caches:
            caches[key] = InformerCache(self._connection, kind, labels)
        return caches[key]

    async def get(self, kind: Kind, name: str) -> Object | None:
        """Read an object from the API server, bypassing the caches."""
        cached = self._cached(kind, name)
        try:
            return self._observe(kind, await self._connection.send(Request("GET", self._path(kind, name))))
        except ObjectNotFound:
            if cached:
                self._observe_delete(kind, name, uid_of(cached))
            return None

    async def list(
        self,
        kind: Kind,
        labels: Mapping[str, str] | str = metadata_keys.MANAGED_SELECTOR,
        *,
        fields: str = "",
        metadata_only: bool = False,
    ) -> list[Object]:
        """List objects from the API server, in pages. `labels` may be a selector string."""
        query = {"labelSelector": labels if isinstance(labels, str) else label_selector(labels)}
        query["fieldSelector"] = fields
        while True:
            listing = list_pages(
                self._connection, kind, query, _METADATA_ONLY_HEADERS if metadata_only else None
            )
            try:
                found = [each async for page in listing for each in page["items"]]
            except VersionExpired:
                await asyncio.sleep(1)
            else:
                return found if metadata_only else [self._observe(kind, each) for each in found]

    async def create(self, kind: Kind, body: Object) -> Object:
        """Create an object. Raises AlreadyExists, unless an earlier attempt of this call created it."""
        return await self._write(kind, "POST", self._path(kind), body)

    async def replace(self, kind: Kind, body: Object) -> Object:
        """Compare-and-swap on the body's resourceVersion. Raises VersionConflict or ObjectNotFound."""
        return await self._write(kind, "PUT", self._path(kind, name_of(body)), body)

    async def patch(self, kind: Kind, name: str, changes: Object, *, subresource: str = "") -> Object:
        """Apply a JSON merge patch, possibly twice.

        Raises ObjectNotFound, or VersionConflict if the patch has an outdated resourceVersion.
        """
        path = f"{self._path(kind, name)}/{subresource}".removesuffix("/")
        request = self._write_request(kind, "PATCH", path, changes)
        request.headers = {"Content-Type": "application/merge-patch+json"}
        return self._observe(kind, await self._connection.send(request))

    async def delete(
        self,
        kind: Kind,
        name: str,
        *,
        uid: str | None = None,
        version: int | str | None = None,
        grace: int | None = None,
    ) -> bool:
        """Delete an object and return whether it existed.

        Raises VersionConflict on another uid or version.
        """
        conditions = {"uid": uid, "resourceVersion": None if version is None else str(version)}
        options = {"kind": "DeleteOptions", "apiVersion": "v1", "gracePeriodSeconds": grace}
        request = self._write_request(
            kind, "DELETE", self._path(kind, name), options | {"preconditions": conditions}
        )
        cached = self._cached(kind, name)
        try:
            response = await self._connection.send(request)
        except ObjectNotFound:
            if cached:
                self._observe_delete(kind, name, uid_of(cached))
            return request.maybe_applied
        metadata = response["metadata"]
        if response["kind"] == "Status":
            self._observe_delete(kind, name, response["details"]["uid"])
        elif metadata.get("finalizers") or metadata.get("deletionGracePeriodSeconds"):
            self._observe(kind, response)
        else:
            self._observe_delete(kind, name, uid_of(response))
        return True

    async def update(
        self, kind: Kind, name: str, change: Callable[[Object], Object | None], *, blank: Object | None = None
    ) -> Object:
        """Apply `change` exactly once to the current object, retrying on conflicts.

        `change` receives a copy and returns it, or None to skip the write. A missing object is created from
        `blank`; without `blank`, this raises ObjectNotFound. The first attempt may use a stale object, but a
        write, a skip or an exception from `change` counts only for the current one.
        """
        deadline = time.monotonic() + self._timeout
        found, failures = None if kind is POD else self._cached(kind, name), 0  # cached Pods are partial
        current = not (found or blank)
        while True:
            if current:
                found = await self.get(kind, name)
            if not (base := found or blank):
                raise ObjectNotFound(f"the cluster has no {kind.name} named {name}.")
            try:
                changed = change(copy.deepcopy(base))
            except Exception:
                if current:
                    raise
                changed = None
            if changed is None and current:
                return base
            if changed is not None:
                try:
                    return await (self.replace if found else self.create)(kind, changed)
                except (VersionConflict, AlreadyExists, ObjectNotFound) as error:
                    if isinstance(error, ObjectNotFound) and not found:  # the namespace or kind is missing
                        raise
                    if time.monotonic() > deadline:
                        raise ClusterUnreachable(
                            f"too many concurrent writes to {name}. Try again shortly."
                        ) from None
                    await asyncio.sleep(backoff(failures, 0.25) if failures else 0)
                    failures += 1
            current = True

    async def _write(self, kind: Kind, method: str, path: str, body: Object) -> Object:
        write_id = secrets.token_urlsafe(6)
        earlier_ids = _write_ids(body)
        annotations = annotations_of(body) | {
            metadata_keys.WRITES: " ".join([*earlier_ids, write_id][-_MAX_WRITE_IDS:])
        }
        metadata = body["metadata"] | {"annotations": annotations}
        if method == "PUT":
            metadata["managedFields"] = [{}]  # clears the field, which can be half of the object's size
        body = {**body, "apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata}
        request = self._write_request(kind, method, path, body)
        try:
            return self._observe(kind, await self._connection.send(request))
        except (AlreadyExists, VersionConflict):
            if not request.maybe_applied:
                raise
            found = await self.get(kind, name_of(body))
            write_ids = _write_ids(found) if found else []
            if found and write_id in write_ids:
                return found
            if found and (len(write_ids) < _MAX_WRITE_IDS or (earlier_ids and earlier_ids[-1] in write_ids)):
                raise
            message = (
                f"the response to a write to {name_of(body)} was lost. Check the result before retrying."
            )
            raise WriteOutcomeUnknown(message) from None

    def _write_request(self, kind: Kind, method: str, path: str, body: Object) -> Request:
        return Request(
            method, path, body, before_each_try=partial(self.write_guard, kind) if self.write_guard else None
        )

    def _path(self, kind: Kind, name: str | None = None) -> str:
        if name in ("", ".", ".."):  # these would reach the whole collection, or the namespace
            raise ValueError(f"{name!r} is not the name of an object")
        return kind.path(self.namespace, quote(name or "", safe=""))

    def _all_caches(self) -> tuple[InformerCache, ...]:
        return tuple(cache for caches in self._caches.values() for cache in caches.values())

    def _cached(self, kind: Kind, name: str) -> Object | None:
        return next(filter(None, (cache.get(name) for cache in self._caches.get(kind, {}).values())), None)

    def _observe(self, kind: Kind, found: Object) -> Object:
        found["metadata"].pop("managedFields", None)
        for cache in tuple(self._caches.get(kind, {}).values()):
            cache.observe(found)
        return found

    def _observe_delete(self, kind: Kind, name: str, uid: str) -> None:
        for cache in tuple(self._caches.get(kind, {}).values()):
            cache.observe_delete(name, uid)


def _write_ids(found: Object) -> list[str]:
    return annotations_of(found).get(metadata_keys.WRITES, "").split()

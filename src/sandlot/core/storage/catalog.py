"""The catalog of one kind of stored resource: lookup, and crash-safe creation and deletion.

A record is first written with `ready=False`. That reserves its name and its share of the quota, and tells the
next server what to delete after a crash.
"""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, TypeVar

from sandlot.coordination.interface import LockCallbacks
from sandlot.core.context import Context
from sandlot.model import ids, validation
from sandlot.model.errors import Conflict, Invalid, NotFound
from sandlot.model.events import Event
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.stored import ResourceMetadata, StoredResource

T = TypeVar("T", bound=StoredResource)
# See Admission.admit_storage.
Admit = Callable[[StoredResource, Callable[[], Awaitable[None]]], Awaitable[None]]

MIN_COUNTED_BYTES = 16 << 20  # minimum charge per resource, so that the quota also limits their number

_NAME = re.compile(r"[A-Za-z0-9_-][A-Za-z0-9._-]{0,127}")
_ID = re.compile(r"[a-z]+-[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True, slots=True)
class ResourceKind:
    name: str  # used for the store collection, event types and error codes
    prefix: str


SNAPSHOT, VOLUME, VOLUME_SNAPSHOT = KINDS = (
    ResourceKind("snapshot", "snap"),
    ResourceKind("volume", "vol"),
    ResourceKind("volume_snapshot", "vsnap"),
)
SNAPSHOT_ID_PREFIX = SNAPSHOT.prefix


def _owner_prefix(owner: Owner) -> str:
    return json.dumps([owner.principal, owner.org])


async def stored_bytes(context: Context, owner: Owner, exclude_id: str = "", *, latest: bool = False) -> int:
    """Return the bytes of snapshots and volumes that count toward the owner's quota."""
    kinds = [context.store.collection(kind.name, StoredResource) for kind in KINDS]
    collections = [
        await (kind.read_consistent if latest else kind.all)(_owner_prefix(owner)) for kind in kinds
    ]
    return sum(
        max(it.size_bytes, MIN_COUNTED_BYTES)
        for records in collections
        for it in records.values()
        if it.id != exclude_id
    )


class Catalog(Generic[T]):
    def __init__(
        self,
        context: Context,
        kind: ResourceKind,
        record_type: type[T],
        erase: Callable[[str], Awaitable[None]],
    ) -> None:
        self._context = context
        self._kind = kind
        self._record_type = record_type
        self._delete_data = erase
        self._entries = context.store.collection(kind.name, record_type)
        # Held while a resource is being created or deleted.
        self._pending_locks = context.coordinator.locks(kind.name, LockCallbacks(on_abandoned=self.recover))

    async def recover(self, key: str = "") -> None:
        """Delete resources that are not ready. Only a standalone server may call this with no `key`."""
        for item in (await self._entries.read_consistent(key)).values():
            if not item.ready:
                await self._discard(item)

    def new_record(self, owner: Owner, metadata: ResourceMetadata, **more: Any) -> T:
        if metadata.name and (not _NAME.fullmatch(metadata.name) or _ID.fullmatch(metadata.name)):
            message = "name must be up to 128 letters, digits, '_', '-' and later '.', and not be like an id."
            raise Invalid(message, field="name")
        validation.check_text("description", metadata.description, 1024)
        validation.check_labels(metadata.labels)
        id = f"{self._kind.prefix}-{ids.new_id()}"
        return self._record_type(
            id=id, owner=owner, created_at=self._context.now(), **asdict(metadata), **more
        )

    async def list_for_owner(self, owner: Owner | None, *, latest: bool = False) -> list[T]:
        """List ready resources, newest first. An `owner` of None lists every tenant's."""
        read = self._entries.read_consistent if latest else self._entries.all
        found = (await read(_owner_prefix(owner) if owner else "")).values()
        return sorted((item for item in found if item.ready), key=lambda item: item.id, reverse=True)

    async def get_for_owner(self, owner: Owner, ref: str, matches: Callable[[T], bool] = lambda _: True) -> T:
        """Get a resource by id or name. Another tenant's resource is reported as not found."""
        if _ID.fullmatch(ref):
            found = [await self._entries.get(_owner_prefix(owner) + ref)]
        else:
            found = [item for item in await self.list_for_owner(owner) if ref and item.name == ref]
        for item in found:
            if item and item.ready and matches(item):
                return item
        # Another server may have just created it.
        for item in (await self._entries.read_consistent(_owner_prefix(owner))).values():
            if ref and ref in (item.id, item.name) and item.ready and matches(item):
                return item
        kind = self._kind.name
        raise NotFound(f"there is no {kind.replace('_', ' ')} {ref[:128]!r}.", code=f"{kind}_not_found")

    async def get(self, caller: Caller, ref: str, scope: Scope) -> T:
        """Get the caller's resource. The operator can get any resource by id."""
        validation.require_scope(caller, scope)
        all_items = await self.list_for_owner(None) if caller.is_operator and _ID.fullmatch(ref) else []
        return await self.get_for_owner(
            next((it.owner for it in all_items if it.id == ref), caller.owner), ref
        )

    async def _reserve(self, item: T, matches: Callable[[T], bool]) -> None:
        """Save a new record, under the owner's storage lock.

        Its name must be unique among the owner's resources that `matches` accepts.
        """
        others = (
            (await self._entries.read_consistent(_owner_prefix(item.owner))).values() if item.name else ()
        )
        if any(other.name == item.name and other.id != item.id and matches(other) for other in others):
            message = f"you already have a {self._kind.name.replace('_', ' ')} named {item.name}."
            raise Conflict(f"{message} Choose another name.", code="name_taken", field="name")
        await self._put(item)

    async def add(
        self,
        item: T,
        actor: str,
        admit: Admit,
        make: Callable[[], Awaitable[int]],
        matches: Callable[[T], bool] = lambda _: True,
    ) -> T:
        """Create a resource.

        `item` has the estimated size, and `make` returns the actual size. The caller must shield this from
        cancellation.
        """
        async with self._pending_locks.hold(_owner_prefix(item.owner) + item.id):
            await admit(item, lambda: self._reserve(item, matches))
            try:
                created = replace(item, size_bytes=await make(), ready=True)
                await admit(created, lambda: self._put(created, [self.event(created, "created", actor)]))
            except Exception:
                await self._discard(item)
                raise
        return created

    async def remove(self, item: T, actor: str) -> int:
        """Delete a resource and return the bytes freed. The caller must shield this from cancellation."""
        async with self._pending_locks.hold(_owner_prefix(item.owner) + item.id):
            await self._put(replace(item, ready=False), [self.event(item, "deleted", actor)])
            await self._discard(item)
        return item.size_bytes

    def event(self, item: T, action: str, actor: str) -> Event:
        kind = self._kind.name
        event_data = {f"{kind}_id": item.id, "name": item.name, "size_bytes": item.size_bytes}
        return Event(f"{kind}.{action}", self._context.now(), item.owner, actor, data=event_data)

    async def _put(self, item: T, events: Sequence[Event] = ()) -> None:
        await self._entries.put(_owner_prefix(item.owner) + item.id, item, events)

    async def _discard(self, item: T) -> None:
        await self._delete_data(item.id)
        await self._entries.delete(_owner_prefix(item.owner) + item.id)

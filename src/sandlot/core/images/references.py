"""Each tenant's references into the image store.

A reference counts toward the quota, and protects its image from garbage collection.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from sandlot.backends.images import ImageHold
from sandlot.core import sweeper
from sandlot.core.context import Context
from sandlot.core.quotas.admission import Admission
from sandlot.core.storage.snapshots import snapshot_catalog
from sandlot.model.errors import QuotaExceeded
from sandlot.model.events import Event
from sandlot.model.identity import Owner
from sandlot.model.sandbox import Image, SandboxQuery, State

_TOUCH_INTERVAL = 3600
_MAX_ITEMS = 5000  # or more, for a tenant whose quota allows many templates
_ITEMS_PER_TEMPLATE = 100
_DELETED_IMAGE_GRACE = 3600  # a create that found the image may not have saved its sandbox yet


class ImageKind(StrEnum):
    IMAGE = "image"  # named by its image reference
    BUILD = "build"  # named by the build's id
    STEP = "step"  # named by the hash of the step's inputs
    FILES = "files"  # named by its uploader
    # A deleted image or build, named by its digest; it counts toward the quota while disks use it.
    REMNANT = "remnant"


@dataclass(frozen=True, slots=True)
class ImageRecord:
    owner: Owner
    kind: ImageKind
    name: str
    image: Image
    sizes: dict[str, int]  # by digest: this image and the images that it shares files with
    created_at: float
    used_at: float
    pinned: bool = False  # if False, it is deleted after `image_retention` without use
    command: tuple[str, ...] = ()


def owner_key(owner: Owner) -> str:
    """Return the prefix of an owner's store keys."""
    return hashlib.sha256(json.dumps([owner.principal, owner.org]).encode()).hexdigest()[:32] + "/"


def _key(owner: Owner, kind: ImageKind, name: str = "") -> str:
    return f"{owner_key(owner)}{kind}/{name}"


def is_system(owner: Owner) -> bool:
    """The operator, or the owner of the built-in templates. Neither has a quota."""
    return owner.principal.startswith("@")


class ImageReferences:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._context = context
        self._admission = admission
        self._items = context.store.collection("shelves", ImageRecord)
        self._locks = context.coordinator.locks("shelves")  # by owner

    def start(self) -> None:
        interval = min(sweeper.DEFAULT_INTERVAL, max(1, self._context.settings.image_retention))
        self._context.sweeper.register(self.sweep, interval)

    async def get(self, owner: Owner, kind: ImageKind, name: str) -> ImageRecord | None:
        return await self._items.get(_key(owner, kind, name))

    async def acquire(self, owner: Owner, kind: ImageKind, name: str) -> tuple[ImageRecord, ImageHold] | None:
        async with self._locks.hold_local(owner):
            if not (item := await self.get(owner, kind, name)):
                return None
            hold, now = self._context.backend.images.hold(item.image.digest), self._context.now()
        if now - item.used_at > min(_TOUCH_INTERVAL, self._context.settings.image_retention / 10):
            async with self._locks.hold(owner):
                key = _key(owner, kind, name)
                if latest := (await self._items.read_consistent(key)).get(key):
                    await self._items.put(key, replace(latest, used_at=now))
        return item, hold

    async def all(self, owner: Owner, kind: ImageKind | None = None) -> list[ImageRecord]:
        return list((await self._items.all(_key(owner, kind) if kind else owner_key(owner))).values())

    async def available_bytes(self, owner: Owner) -> int:
        """Return the maximum size of the owner's next image, layer or upload."""
        self._admission.check_disk()
        maximum = ((await self._admission.quotas.for_storage(owner)).max_image_mb or 0) << 20
        return (
            maximum
            if is_system(owner)
            else min(maximum, await self._check_quota(owner, await self.all(owner)))
        )

    async def put(self, item: ImageRecord, events: Sequence[Event] = ()) -> None:
        """Save a reference. The caller must hold the image until this returns."""
        async with self._locks.hold(item.owner):
            if not is_system(item.owner):
                old = await self.get(item.owner, item.kind, item.name)
                await self._record_deleted_image(old)
                await self._check_quota(
                    item.owner, [*(it for it in await self.all(item.owner) if it != old), item]
                )
            await self._items.put(_key(item.owner, item.kind, item.name), item, events)

    async def remove(self, owner: Owner, kind: ImageKind, name: str, events: Sequence[Event] = ()) -> None:
        async with self._locks.hold(owner):
            await self._record_deleted_image(await self.get(owner, kind, name))
            await self._items.delete(_key(owner, kind, name), events)
        self._context.sweeper.request(self.sweep)

    async def sweep(self) -> None:
        async with self._locks.hold_local(self):
            for key, item in (await self._items.all()).items():
                if self._is_stale(item):
                    async with self._locks.hold(item.owner):
                        await self._expire(key)
            await self._context.backend.images.collect_garbage(self._referenced_digests)

    def _is_stale(self, item: ImageRecord) -> bool:
        retention = (
            _DELETED_IMAGE_GRACE if item.kind is ImageKind.REMNANT else self._context.settings.image_retention
        )
        return not item.pinned and self._context.now() - item.used_at > retention

    async def _expire(self, key: str) -> None:
        if not (item := await self._items.get(key)) or not self._is_stale(item):
            return
        if item.kind is ImageKind.REMNANT and item.name in await _digests_in_use(self._context, item.owner):
            await self._items.put(key, replace(item, used_at=self._context.now()))
        else:
            await self._record_deleted_image(item)
            await self._items.delete(key)

    async def _record_deleted_image(self, item: ImageRecord | None) -> None:
        if item and item.kind in (ImageKind.IMAGE, ImageKind.BUILD) and not is_system(item.owner):
            digest, now = item.image.digest, self._context.now()
            remnant = ImageRecord(item.owner, ImageKind.REMNANT, digest, Image(digest), item.sizes, now, now)
            await self._items.put(_key(item.owner, ImageKind.REMNANT, digest), remnant)

    async def _referenced_digests(self) -> set[str]:
        creating = await self._context.store.find(SandboxQuery(states=frozenset([State.CREATING])))
        images = [
            item.image for item in (await self._items.all()).values() if item.kind is not ImageKind.REMNANT
        ]
        return {image.digest for image in images + [sandbox.spec.image for sandbox in creating]}

    async def _check_quota(self, owner: Owner, items: Sequence[ImageRecord]) -> int:
        quota = await self._admission.quotas.for_storage(owner)
        items = await _counted_toward_quota(self._context, owner, items)
        limit, used = (quota.image_mb or 0) << 20, _total_bytes(items)
        if used > limit:
            raise QuotaExceeded(
                f"your images, templates and build cache may take {limit >> 20} MiB. Delete some, with the "
                "sandboxes and snapshots made from them, or ask the operator to raise your `image_gb`.",
                resource="image_gb",
                limit=limit / 2**30,
                used=round(used / 2**30, 3),
            )
        if len(items) > (maximum := max(_MAX_ITEMS, _ITEMS_PER_TEMPLATE * (quota.templates or 0))):
            raise QuotaExceeded(
                f"you may keep {maximum} images, builds, cached steps and uploads. Clear the build cache, "
                "or ask the operator to raise `templates` in your quota.",
                resource="image_items",
                limit=maximum,
                used=len(items),
            )
        return limit - used


async def image_bytes(context: Context, owner: Owner) -> int:
    """Return the bytes that count toward the owner's `image_gb` quota."""
    items = await context.store.collection("shelves", ImageRecord).all(owner_key(owner))
    return _total_bytes(await _counted_toward_quota(context, owner, list(items.values())))


def _total_bytes(items: Sequence[ImageRecord]) -> int:
    return sum({digest: size for item in items for digest, size in item.sizes.items()}.values())


async def _counted_toward_quota(
    context: Context, owner: Owner, items: Sequence[ImageRecord]
) -> Sequence[ImageRecord]:
    if all(item.kind is not ImageKind.REMNANT for item in items):
        return items
    in_use = await _digests_in_use(context, owner)
    return [item for item in items if item.kind is not ImageKind.REMNANT or item.name in in_use]


async def _digests_in_use(context: Context, owner: Owner) -> set[str]:
    sandboxes = await context.store.find(SandboxQuery(owner, frozenset(State) - {State.DELETING}))
    snapshots = await snapshot_catalog(context).list_for_owner(owner)
    return {spec.image.digest for spec in [it.spec for it in sandboxes] + [it.spec for it in snapshots]}

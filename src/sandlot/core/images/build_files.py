"""Uploaded build contexts (tars that COPY steps read), and each tenant's step cache."""

from collections.abc import AsyncIterable

from sandlot.backends.images import run_shielded
from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.images.images import Images
from sandlot.core.images.references import ImageKind, ImageRecord
from sandlot.model import validation
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Image
from sandlot.model.template_names import check_identifier


class BuildFiles:
    def __init__(self, context: Context, images: Images) -> None:
        self._context = context
        self._images = images
        self._image_refs = images.image_refs

    async def put(
        self, caller: Caller, name: str, archive: AsyncIterable[bytes], *, queue: bool = False
    ) -> int:
        """Store a tar and return its size. The caller chooses `name`, such as a hash of the files."""
        validation.require_scope(caller, Scope.WRITE)
        self._context.backend.require_capability(Capability.BUILDS)
        check_identifier("context", name)
        async with self._images.transfer_slot(caller.owner, queue=queue):
            maximum = await self._image_refs.available_bytes(caller.owner)
            hold, size = await self._context.backend.images.put_files(archive, maximum)
        now = self._context.now()
        item = ImageRecord(
            caller.owner, ImageKind.FILES, name, Image(hold.digest), {hold.digest: size}, now, now
        )
        await run_shielded(self._image_refs.put(item))
        return size

    async def size(self, caller: Caller, name: str) -> int | None:
        """Return an upload's size, or None if it does not exist.

        This counts as a use, so the upload is kept for the build that follows.
        """
        validation.require_scope(caller, Scope.READ)
        found = await self._image_refs.acquire(caller.owner, ImageKind.FILES, name)
        return sum(found[0].sizes.values()) if found else None

    async def clear(self, caller: Caller) -> None:
        """Delete the caller's uploads and cached steps."""
        validation.require_scope(caller, Scope.WRITE)
        for item in await self._image_refs.all(caller.owner):
            if item.kind in (ImageKind.FILES, ImageKind.STEP):
                await self._image_refs.remove(item.owner, item.kind, item.name)

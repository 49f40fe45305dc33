"""The tars that a tenant's builds copy files from, and the cache of its steps."""

from collections.abc import AsyncIterable

from sandlot.backends.images import uninterrupted
from sandlot.backends.interface import Capability
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.templating.images import Images
from sandlot.core.templating.recipes import check_word
from sandlot.core.templating.shelves import Item, Kind
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Image


class BuildFiles:
    def __init__(self, context: Context, images: Images) -> None:
        self._context = context
        self._images = images
        self._shelves = images.shelves

    async def put(
        self, caller: Caller, name: str, archive: AsyncIterable[bytes], *, queue: bool = False
    ) -> int:
        """`name` is the caller's own choice, such as a hash of the files. Returns the tar's size."""
        rules.permit(caller, Scope.WRITE)
        self._context.backend.need(Capability.BUILDS)
        check_word("context", name)
        async with self._images.transfer(caller.owner, queue=queue):
            most = await self._shelves.room(caller.owner)
            hold, size = await self._context.backend.images.put_files(archive, most)
        now = self._context.now()
        item = Item(caller.owner, Kind.FILES, name, Image(hold.digest), {hold.digest: size}, now, now)
        await uninterrupted(self._shelves.put(item))
        return size

    async def size(self, caller: Caller, name: str) -> int | None:
        """None if it is not here. Asking counts as a use, so it is still here for the build that follows."""
        rules.permit(caller, Scope.READ)
        found = await self._shelves.use(caller.owner, Kind.FILES, name)
        return sum(found[0].sizes.values()) if found else None

    async def clear(self, caller: Caller) -> None:
        """Forget the uploads and the cached steps."""
        rules.permit(caller, Scope.WRITE)
        for item in await self._shelves.all(caller.owner):
            if item.kind in (Kind.FILES, Kind.STEP):
                await self._shelves.remove(item.owner, item.kind, item.name)

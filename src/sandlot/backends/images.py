"""The interface of a backend's image store."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakSet

from sandlot.model.images import ImageReference, Login, Progress
from sandlot.model.sandbox import Image

T = TypeVar("T")
Dial = Callable[[str, int], Awaitable[tuple[asyncio.StreamReader, asyncio.StreamWriter]]]


class ImageHold:
    """Protects a digest from garbage collection for as long as this object is referenced."""

    def __init__(self, digest: str) -> None:
        self.digest = digest


@dataclass(frozen=True, slots=True)
class StoredImage:
    image: Image
    size: int  # bytes; for a built image, only what it adds to its parent
    hold: ImageHold
    command: tuple[str, ...] = ()  # its ENTRYPOINT and CMD


@dataclass(frozen=True, slots=True)
class RemoteImage:
    reference: ImageReference
    login: Login | None
    insecure: bool  # allow plain HTTP and unverified certificates
    dial: Dial  # opens every connection, including redirects; raises OSError to refuse one
    private: Sequence[tuple[str, int]]  # non-public hosts and ports that `dial` allows
    ca: str = ""  # certificates to trust besides the host's, as PEM


async def run_shielded(work: Awaitable[T]) -> T:
    """Await `work`, and delay any cancellation until it has finished."""
    job = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(job)
    except asyncio.CancelledError:
        while not job.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([job])
        job.exception()
        raise


class ImageStore(ABC):
    """Stores images and uploaded build files.

    Each method that stores data can be cancelled, leaves nothing behind if it fails, and raises TooLarge if
    the data exceeds `max_bytes`.
    """

    def __init__(self) -> None:
        self._holds: WeakSet[ImageHold] = WeakSet()
        self._recently_held: set[str] = set()

    def hold(self, digest: str) -> ImageHold:
        """Protect a digest from collection. Do not await between finding it in use and calling this."""
        self._holds.add(hold := ImageHold(digest))
        self._recently_held.add(digest)
        return hold

    async def collect_garbage(self, wanted: Callable[[], Awaitable[set[str]]]) -> None:
        """Delete images that are not held, wanted, or used by a machine or snapshot. Not reentrant."""
        self._recently_held = {hold.digest for hold in self._holds}
        kept = await wanted()
        await self._delete_all_except(lambda: kept | self._recently_held)

    @abstractmethod
    async def _delete_all_except(self, kept: Callable[[], set[str]]) -> None:
        """Delete unused images. The result of `kept` is valid only until the next await."""

    @property
    @abstractmethod
    def base(self) -> Image:
        """The current image of the `base` template."""

    @property
    @abstractmethod
    def python(self) -> list[str]:
        """The argv that starts the kit's interpreter in any machine."""

    def prebuilt_image(self, template: str) -> str | None:
        """The image that the operator configured to replace a built-in template's build steps."""
        return None

    @abstractmethod
    async def pull(self, remote: RemoteImage, max_bytes: int, progress: Progress) -> StoredImage: ...

    @abstractmethod
    async def load(self, archive: AsyncIterable[bytes], max_bytes: int) -> StoredImage:
        """Import an OCI archive, or the output of `docker save`."""

    @abstractmethod
    async def commit(self, machine: str, image: Image, max_bytes: int) -> StoredImage:
        """Save the root file system of a stopped machine, which is based on `image`, as a new image."""

    @abstractmethod
    async def put_files(self, archive: AsyncIterable[bytes], max_bytes: int) -> tuple[ImageHold, int]:
        """Store a tar for builds to copy from. Like an image, it has a digest and is garbage collected."""

    @abstractmethod
    async def fingerprint(self, digest: str, sources: Sequence[str]) -> str:
        """Return a hash of the files that `sources` selects from an uploaded tar."""

    @abstractmethod
    def read_files(self, digest: str) -> AsyncGenerator[bytes]: ...

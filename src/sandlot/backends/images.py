"""The part of a backend that keeps images."""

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
    """While anything refers to this, what has the digest is not collected."""

    def __init__(self, digest: str) -> None:
        self.digest = digest


@dataclass(frozen=True, slots=True)
class StoredImage:
    image: Image
    size: int  # bytes; of a built image, those that it adds to its parent
    hold: ImageHold
    command: tuple[str, ...] = ()  # its ENTRYPOINT and CMD


@dataclass(frozen=True, slots=True)
class RemoteImage:
    reference: ImageReference
    login: Login | None
    insecure: bool  # plain HTTP, or any certificate
    dial: Dial  # makes every connection, those of redirects too. It raises OSError to refuse.
    private: Sequence[tuple[str, int]]  # the hosts and ports that `dial` opens although they are not public
    ca: str = ""  # certificates to trust besides the host's, as PEM


async def run_shielded(work: Awaitable[T]) -> T:
    """A cancellation takes effect only once `work` has ended."""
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
    """Each call that stores something may be cancelled, leaves nothing if it fails, and raises TooLarge
    when it passes `most` bytes."""

    def __init__(self) -> None:
        self._holds: WeakSet[ImageHold] = WeakSet()
        self._recently_held: set[str] = set()

    def hold(self, digest: str) -> ImageHold:
        """Take it with no await since the digest was found to be in use."""
        self._holds.add(hold := ImageHold(digest))
        self._recently_held.add(digest)
        return hold

    async def collect_garbage(self, wanted: Callable[[], Awaitable[set[str]]]) -> None:
        """Erase what no machine or snapshot stands on, and is neither held nor wanted. One call at a time."""
        self._recently_held = {hold.digest for hold in self._holds}
        kept = await wanted()
        await self._delete_all_except(lambda: kept | self._recently_held)

    @abstractmethod
    async def _delete_all_except(self, kept: Callable[[], set[str]]) -> None:
        """What `kept` returns is good until the next await."""

    @property
    @abstractmethod
    def base(self) -> Image:
        """What the template `base` stands for now."""

    @property
    @abstractmethod
    def python(self) -> list[str]:
        """The arguments that start the kit's interpreter, in any machine."""

    def prebuilt_image(self, template: str) -> str | None:
        """The image that the operator has named to stand for a built-in template's steps."""
        return None

    @abstractmethod
    async def pull(self, remote: RemoteImage, max_bytes: int, progress: Progress) -> StoredImage: ...

    @abstractmethod
    async def load(self, archive: AsyncIterable[bytes], max_bytes: int) -> StoredImage:
        """From an OCI archive, or the output of `docker save`."""

    @abstractmethod
    async def commit(self, machine: str, image: Image, max_bytes: int) -> StoredImage:
        """The root file system of a stopped machine that stands on `image`, as a new image."""

    @abstractmethod
    async def put_files(self, archive: AsyncIterable[bytes], max_bytes: int) -> tuple[ImageHold, int]:
        """Keep a tar for builds to copy from. It has a digest and is collected like an image."""

    @abstractmethod
    async def fingerprint(self, digest: str, sources: Sequence[str]) -> str:
        """Changes when the files that `sources` select from that tar do."""

    @abstractmethod
    def read_files(self, digest: str) -> AsyncGenerator[bytes]: ...

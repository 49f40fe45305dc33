"""OCI images."""

import os
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TypedDict

from sandlot.sdk import content
from sandlot.sdk.errors import Conflict, NotFound, PullFailed
from sandlot.sdk.files import LocalPath
from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.waiting import if_interrupted, pauses
from sandlot.sdk.wire import segment


class RegistryLogin(TypedDict, total=False):
    """A login, which serves one pull and is not kept, or the id or name of a stored credential."""

    username: str
    password: str
    credential: str


class PullProgress(Shape):
    phase: str  # downloading or unpacking
    downloaded_bytes: int
    unpacked_bytes: int


class Problem(Shape):
    code: str
    message: str


class Image(Shape):
    reference: str
    state: str  # of the latest pull: pulling, ready or failed
    progress: PullProgress | None
    error: Problem | None
    digest: str | None  # it and the rest are None until a pull succeeds
    size_bytes: int | None
    user: str | None
    workdir: str | None
    env: dict[str, str] | None
    command: list[str] | None  # its ENTRYPOINT and CMD, to give as `main`
    entrypoint: list[str] | None = None
    pinned: bool | None  # otherwise it goes once it is no longer used
    created_at: datetime | None
    used_at: datetime | None


class Images(Part[M]):
    @twin
    async def pull(
        self,
        reference: str,
        *,
        registry: RegistryLogin | None = None,
        wait: bool = True,
        on_progress: Callable[[PullProgress], object] | None = None,
    ) -> Image:
        """Asks the registry even if the image is here. If the caller gives up, the pull is cancelled."""
        body = {"image": reference, "registry": registry, "wait": False}
        image = await self._wire.call(Image, "POST", self._path, json=body)
        if not wait:
            return image
        async with if_interrupted(lambda: self._cancel(reference)):
            delays = pauses()
            while image.state == "pulling":
                if on_progress and image.progress:
                    on_progress(image.progress)
                await self._wire.sleep(next(delays))
                try:
                    image = await self._get(reference)
                except NotFound:
                    raise Conflict("the pull was cancelled.", code="pull_cancelled") from None
        if image.error:
            raise PullFailed(image.error.message, code=image.error.code)
        return image

    async def _cancel(self, reference: str) -> None:
        with suppress(NotFound):
            await self._wire.fetch("DELETE", self._one(reference), params={"pull_only": True})

    @twin
    async def load(self, reference: str, archive: LocalPath | content.Source) -> Image:
        """An OCI archive or the output of `docker save`, plain or gzipped: a path, or the bytes."""
        if isinstance(archive, str | os.PathLike):
            with Path(archive).open("rb") as file:
                return await self._load(reference, file)
        return await self._load(reference, archive)

    async def _load(self, reference: str, archive: content.Content) -> Image:
        body = content.body(archive)
        return await self._wire.call(Image, "PUT", self._one(reference), content=body, silence=None)

    async def _get(self, reference: str) -> Image:
        return await self._wire.call(Image, "GET", self._one(reference))

    get = twin(_get)

    @twin
    async def delete(self, reference: str) -> None:
        """Cancels its pull too. What stands on it goes on working."""
        await self._wire.fetch("DELETE", self._one(reference))

    def _one(self, reference: str) -> str:
        return f"{self._path}/{segment(reference, slashes=True)}"

    @twin
    async def list(self) -> list[Image]:
        return await self._wire.call(list[Image], "GET", self._path)

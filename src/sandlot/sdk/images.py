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
from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async
from sandlot.sdk.waiting import on_interrupt, poll_delays


class RegistryLogin(TypedDict, total=False):
    """A login, which serves one pull and is not kept, or the id or name of a stored credential."""

    username: str
    password: str
    credential: str


class PullProgress(Schema):
    phase: str  # downloading or unpacking
    downloaded_bytes: int
    unpacked_bytes: int


class Problem(Schema):
    code: str
    message: str


class Image(Schema):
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


class Images(Resource[M]):
    @sync_or_async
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
        image = await self._http.call(Image, "POST", self._path, json=body)
        if not wait:
            return image
        async with on_interrupt(lambda: self._cancel(reference)):
            delays = poll_delays()
            while image.state == "pulling":
                if on_progress and image.progress:
                    on_progress(image.progress)
                await self._http.sleep(next(delays))
                try:
                    image = await self._get(reference)
                except NotFound:
                    raise Conflict("the pull was cancelled.", code="pull_cancelled") from None
        if image.error:
            raise PullFailed(image.error.message, code=image.error.code)
        return image

    async def _cancel(self, reference: str) -> None:
        with suppress(NotFound):
            await self._http.fetch("DELETE", self._item_path(reference), params={"pull_only": True})

    @sync_or_async
    async def load(self, reference: str, archive: LocalPath | content.Source) -> Image:
        """An OCI archive or the output of `docker save`, plain or gzipped: a path, or the bytes."""
        if isinstance(archive, str | os.PathLike):
            with Path(archive).open("rb") as file:
                return await self._load(reference, file)
        return await self._load(reference, archive)

    async def _load(self, reference: str, archive: content.Content) -> Image:
        body = content.to_body(archive)
        return await self._http.call(
            Image, "PUT", self._item_path(reference), content=body, min_read_timeout=None
        )

    async def _get(self, reference: str) -> Image:
        return await self._http.call(Image, "GET", self._item_path(reference))

    get = sync_or_async(_get)

    @sync_or_async
    async def delete(self, reference: str) -> None:
        """Cancels its pull too. What stands on it goes on working."""
        await self._http.fetch("DELETE", self._item_path(reference))

    def _item_path(self, reference: str) -> str:
        return f"{self._path}/{path_segment(reference, slashes=True)}"

    @sync_or_async
    async def list(self) -> list[Image]:
        return await self._http.call(list[Image], "GET", self._path)

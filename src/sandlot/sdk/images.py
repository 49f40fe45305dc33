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
    """A registry login: a user name and password, or a stored credential.

    Attributes:
        username: The user name.
        password: The password or token. It is used for one pull and is not stored.
        credential: The name or id of a stored credential to use instead.
    """

    username: str
    password: str
    credential: str


class PullProgress(Schema):
    """The progress of an image pull.

    Attributes:
        phase: `downloading` or `unpacking`.
        downloaded_bytes: Bytes downloaded so far.
        unpacked_bytes: Bytes unpacked so far.
    """

    phase: str
    downloaded_bytes: int
    unpacked_bytes: int


class Problem(Schema):
    """The reason a background operation failed.

    Attributes:
        code: A stable, machine-readable error code.
        message: A description for people.
    """

    code: str
    message: str


class Image(Schema):
    """An OCI image. `digest` and the fields after it are None until a pull succeeds.

    Attributes:
        reference: The image reference, such as `python:3.12-slim`.
        state: The state of the latest pull: `pulling`, `ready` or `failed`.
        progress: The progress of a running pull, or None.
        error: Why the latest pull failed, or None.
        digest: The image's digest.
        size_bytes: Its size, in bytes.
        user: Its default user.
        workdir: Its working directory.
        env: Its environment variables.
        command: Its ENTRYPOINT followed by its CMD, suitable for `main`.
        entrypoint: Its ENTRYPOINT alone.
        pinned: Whether it is kept when unused.
        created_at: When it was created.
        used_at: When it was last used.
    """

    reference: str
    state: str
    progress: PullProgress | None
    error: Problem | None
    digest: str | None
    size_bytes: int | None
    user: str | None
    workdir: str | None
    env: dict[str, str] | None
    command: list[str] | None
    entrypoint: list[str] | None = None
    pinned: bool | None
    created_at: datetime | None
    used_at: datetime | None


class Images(Resource[M]):
    """Your OCI images."""

    @sync_or_async
    async def pull(
        self,
        reference: str,
        *,
        registry: RegistryLogin | None = None,
        wait: bool = True,
        on_progress: Callable[[PullProgress], object] | None = None,
    ) -> Image:
        """Pull an image and pin it. The registry is contacted even if the image is already stored.

        If the caller is interrupted, a first pull is cancelled. A pull of an already stored image continues.

        Args:
            reference: The image reference, such as `python:3.12-slim`.
            registry: The login for a private registry.
            wait: Wait for the pull to finish.
            on_progress: Called with the pull's progress while waiting.

        Raises:
            PullFailed: The pull failed.
        """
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
        """Import an image from an archive.

        Args:
            reference: The name to give the image, such as `tool:v1`.
            archive: An OCI archive or `docker save` output, plain or gzipped, as a path or as binary data.
        """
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
        """Get an image.

        Args:
            reference: The image reference, such as `python:3.12-slim`.
        """
        return await self._http.call(Image, "GET", self._item_path(reference))

    get = sync_or_async(_get)

    @sync_or_async
    async def delete(self, reference: str) -> None:
        """Remove an image and cancel its pull. Sandboxes and templates that use it keep working.

        Args:
            reference: The image reference, such as `python:3.12-slim`.
        """
        await self._http.fetch("DELETE", self._item_path(reference))

    def _item_path(self, reference: str) -> str:
        return f"{self._path}/{path_segment(reference, slashes=True)}"

    @sync_or_async
    async def list(self) -> list[Image]:
        """List your images, including those being pulled."""
        return await self._http.call(list[Image], "GET", self._path)

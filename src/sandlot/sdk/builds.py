"""Template builds."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from datetime import datetime
from typing import Any

from sandlot.sdk.errors import BuildFailed
from sandlot.sdk.http import path_segment
from sandlot.sdk.images import Problem
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class BuildProblem(Problem):
    """The reason a build failed.

    Attributes:
        step: The failed step, counted from 1. Step 0 fetches the base image.
    """

    step: int | None


class Product(Schema):
    """The image and defaults that a successful build produced.

    Attributes:
        digest: The digest of the built image.
        user: The default user.
        workdir: The default working directory.
        start: The command that runs in the background at each start.
        main: The main command, or empty.
        limits: The default resource limits, if the build set any.
        disk_mb: The default disk size in MiB, if the build set one.
    """

    digest: str
    user: str
    workdir: str
    start: str | list[str]
    main: list[str]
    limits: dict[str, Any] | None
    disk_mb: int | None


class Build(Schema):
    """One build of a template.

    Attributes:
        id: The build's id.
        template_id: The template's id.
        state: `waiting`, `building`, `ready`, `failed` or `cancelled`.
        tags: The tags that point to this build once it is ready.
        error: Why it failed, or None.
        result: What it produced, or None until it is ready.
        created_at: When it was created.
        ended_at: When it ended, or None if it has not.
    """

    id: str
    template_id: str
    state: str
    tags: list[str]
    error: BuildProblem | None
    result: Product | None
    created_at: datetime
    ended_at: datetime | None

    def check(self) -> "Build":
        """Return this build if it is ready.

        Raises:
            BuildFailed: The build is in any other state.
        """
        if self.state == "ready":
            return self
        message = self.error.message if self.error else f"the build is {self.state}."
        error = BuildFailed(message, code=self.error.code if self.error else None)
        error.build = self
        raise error


class BuildLine(Schema):
    """One line of a build's log.

    Attributes:
        at: When it was written.
        level: `info`, `warn` or `error`.
        step: The step that wrote it, if any.
        message: The text.
    """

    at: datetime
    level: str
    step: int | None
    message: str


class Builds(Resource[M]):
    """The builds of one template."""

    @sync_or_async
    async def get(self, id: str) -> Build:
        """Get a build.

        Args:
            id: The build's id.
        """
        return await self._http.call(Build, "GET", self._item_path(id))

    async def _wait(self, id: str, *, on_log: Callable[[BuildLine], object] | None = None) -> Build:
        """Wait for a build to end and return it, even if it failed.

        Args:
            id: The build's id.
            on_log: Called with each log line.
        """
        async with aclosing(self._lines(id)) as lines:
            async for line in lines:
                if line and on_log:
                    on_log(line)
        return await self._http.call(Build, "GET", self._item_path(id))

    wait = sync_or_async(_wait)

    def logs(self, id: str) -> Stream[M, BuildLine]:
        """Stream a build's log, from its first line until the build ends.

        Args:
            id: The build's id.
        """
        return Stream(self._http, self._lines(id))

    async def _lines(self, id: str) -> AsyncGenerator[BuildLine | None]:
        async with aclosing(self._http.follow(f"{self._item_path(id)}/logs", {"follow": True})) as messages:
            async for message in messages:
                if not message or message.event == "log":
                    yield parse(BuildLine, message.data) if message else None

    async def _cancel(self, id: str) -> Build:
        """Cancel a build, and return it when it has ended.

        Args:
            id: The build's id.
        """
        return await self._http.call(Build, "POST", f"{self._item_path(id)}/cancel")

    cancel = sync_or_async(_cancel)

    def _item_path(self, id: str) -> str:
        return f"{self._path}/{path_segment(id)}"

    @sync_or_async
    async def list(self) -> list[Build]:
        """List the builds, newest first."""
        return await self._http.call(list[Build], "GET", self._path)

"""A template's builds."""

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
    step: int | None  # from 1; 0 is getting the image to start from


class Product(Schema):
    digest: str
    user: str
    workdir: str
    start: str | list[str]
    main: list[str]
    limits: dict[str, Any] | None
    disk_mb: int | None


class Build(Schema):
    id: str
    template_id: str
    state: str  # waiting, building, ready, failed or cancelled
    tags: list[str]
    error: BuildProblem | None
    result: Product | None
    created_at: datetime
    ended_at: datetime | None

    def check(self) -> "Build":
        """Raises BuildFailed unless it is ready."""
        if self.state == "ready":
            return self
        message = self.error.message if self.error else f"the build is {self.state}."
        error = BuildFailed(message, code=self.error.code if self.error else None)
        error.build = self
        raise error


class BuildLine(Schema):
    at: datetime
    level: str  # info, warn or error
    step: int | None
    message: str


class Builds(Resource[M]):
    @sync_or_async
    async def get(self, id: str) -> Build:
        return await self._http.call(Build, "GET", self._item_path(id))

    async def _wait(self, id: str, *, on_log: Callable[[BuildLine], object] | None = None) -> Build:
        """Returns it however it ended."""
        async with aclosing(self._lines(id)) as lines:
            async for line in lines:
                if line and on_log:
                    on_log(line)
        return await self._http.call(Build, "GET", self._item_path(id))

    wait = sync_or_async(_wait)

    def logs(self, id: str) -> Stream[M, BuildLine]:
        """From its first line until it has ended."""
        return Stream(self._http, self._lines(id))

    async def _lines(self, id: str) -> AsyncGenerator[BuildLine | None]:
        async with aclosing(self._http.follow(f"{self._item_path(id)}/logs", {"follow": True})) as messages:
            async for message in messages:
                if not message or message.event == "log":
                    yield parse(BuildLine, message.data) if message else None

    async def _cancel(self, id: str) -> Build:
        return await self._http.call(Build, "POST", f"{self._item_path(id)}/cancel")

    cancel = sync_or_async(_cancel)

    def _item_path(self, id: str) -> str:
        return f"{self._path}/{path_segment(id)}"

    @sync_or_async
    async def list(self) -> list[Build]:
        """Newest first."""
        return await self._http.call(list[Build], "GET", self._path)

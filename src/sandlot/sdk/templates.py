"""Templates."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, TypedDict, Unpack

from sandlot.sdk import contexts
from sandlot.sdk.arguments import Argument, Duration, Environment, RemotePath, to_json_fields
from sandlot.sdk.builds import Build, BuildLine, Builds
from sandlot.sdk.commands import Program
from sandlot.sdk.files import LocalPath
from sandlot.sdk.http import path_segment
from sandlot.sdk.images import RegistryLogin
from sandlot.sdk.monitoring import Pool
from sandlot.sdk.network import NetworkOptions
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async
from sandlot.sdk.waiting import on_interrupt

_COPY = re.compile(r"^[^\S\n]*COPY\b", re.IGNORECASE | re.MULTILINE)


class StepOptions(TypedDict, total=False):
    """One of `run`, `copy`, `env`, `workdir` and `user`."""

    run: Program
    copy: RemotePath | Sequence[RemotePath]  # paths or patterns in the context
    env: Environment
    workdir: RemotePath
    user: str  # beside `run`, for that step only
    to: RemotePath
    owner: str
    mode: str  # in octal
    force: bool


class TemplateChanges(TypedDict, total=False):
    pool_size: int | None
    description: str | None
    labels: dict[str, str] | None


class BuildOptions(TemplateChanges, total=False):
    tags: Sequence[str] | None
    force: bool | None  # use no cached step
    image: str | None
    registry: RegistryLogin | None
    template: str | None
    build_args: Environment | None
    steps: Sequence[StepOptions] | None
    build_network: NetworkOptions | None
    start: Program | None
    ready: str | None
    ready_port: int | None
    ready_timeout_seconds: Duration | None
    main: Iterable[Argument] | None
    cpu: float | None
    memory_mb: int | None
    shm_mb: int | None
    max_processes: int | None
    disk_gb: float | None
    policy: str | None
    network: NetworkOptions | None


class Template(Schema):
    name: str
    builtin: bool
    description: str
    id: str | None
    tags: dict[str, str]  # the build that each one names
    labels: dict[str, str]
    pool_size: int
    pool: Pool | None
    created_at: datetime | None
    updated_at: datetime | None


class Templates(Resource[M]):
    """A template goes by its name or its id."""

    @sync_or_async
    async def build(
        self,
        name: str,
        *,
        dockerfile: LocalPath | None = None,
        context: LocalPath | None = None,
        runtime: str | None = None,
        wait: bool = True,
        on_log: Callable[[BuildLine], object] | None = None,
        **options: Unpack[BuildOptions],
    ) -> Build:
        """Returns it ready, or raises BuildFailed. If the caller gives up, it is cancelled.

        `context` is the directory to copy from, by default the Dockerfile's. Its `.dockerignore` holds.
        The `runtime` "runsc" gives its steps and its sandboxes a kernel of their own.
        """
        file = None if dockerfile is None else Path(dockerfile)
        text = contexts.read(file) if file else ""
        body: dict[str, Any] = {
            "name": name,
            **to_json_fields(options),
            "dockerfile": text or ("\n" if file else None),
        }
        body["runtime"] = runtime or None
        directory = (file and file.parent) if context is None else Path(context)
        if directory and (_COPY.search(text) or any("copy" in step for step in body.get("steps") or ())):
            uploads = contexts.BuildContexts(self._http, f"{self._path}/build-contexts")
            body["context"] = await uploads.upload(directory, file)
        build = await self._http.call(Build, "POST", f"{self._path}/templates", json=body)
        if not wait:
            return build
        builds = self.builds(build.template_id)
        async with on_interrupt(lambda: builds._cancel(build.id)):
            return (await builds._wait(build.id, on_log=on_log)).check()

    def builds(self, template: str) -> Builds[M]:
        return Builds(self._http, f"{self._item_path(template)}/builds")

    @sync_or_async
    async def get(self, template: str) -> Template:
        return await self._http.call(Template, "GET", self._item_path(template))

    @sync_or_async
    async def update(self, template: str, **changes: Unpack[TemplateChanges]) -> Template:
        return await self._http.call(Template, "PATCH", self._item_path(template), json=changes)

    @sync_or_async
    async def tag(self, template: str, tag: str, *, source: str | None = None) -> Template:
        """Give `tag` to the build that has the tag `source`, which is `default` if left out."""
        path = f"{self._item_path(template)}/tags/{path_segment(tag)}"
        return await self._http.call(Template, "PUT", path, json={"source": source})

    @sync_or_async
    async def untag(self, template: str, tag: str) -> None:
        await self._http.fetch("DELETE", f"{self._item_path(template)}/tags/{path_segment(tag)}")

    @sync_or_async
    async def delete(self, template: str) -> None:
        """Cancels its builds. Its sandboxes stay as they are."""
        await self._http.fetch("DELETE", self._item_path(template))

    @sync_or_async
    async def clear_cache(self) -> None:
        """Forget your cached steps and uploaded files."""
        await self._http.fetch("DELETE", f"{self._path}/build-cache")

    def _item_path(self, template: str) -> str:
        return f"{self._path}/templates/{path_segment(template)}"

    @sync_or_async
    async def list(self) -> list[Template]:
        """Yours, and the built-in ones."""
        return await self._http.call(list[Template], "GET", f"{self._path}/templates")

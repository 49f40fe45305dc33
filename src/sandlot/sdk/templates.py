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
    """One build step. Give one of `run`, `copy`, `env`, `workdir` and `user`.

    Attributes:
        run: A command to run.
        copy: Paths or patterns in the build context to copy.
        env: Environment variables for later steps and for sandboxes.
        workdir: The working directory for later steps and for sandboxes.
        user: The user for later steps and for sandboxes. Together with `run`, for that step only.
        to: The destination of `copy`.
        owner: The owner of copied files. Default: root.
        mode: The mode of copied files, in octal.
        force: Do not use the cache for this step.
    """

    run: Program
    copy: RemotePath | Sequence[RemotePath]
    env: Environment
    workdir: RemotePath
    user: str
    to: RemotePath
    owner: str
    mode: str
    force: bool


class TemplateChanges(TypedDict, total=False):
    """The changeable fields of a template.

    Attributes:
        pool_size: How many warm sandboxes to keep ready.
        description: A free-text description.
        labels: Your own metadata, as names and values.
    """

    pool_size: int | None
    description: str | None
    labels: dict[str, str] | None


class BuildOptions(TemplateChanges, total=False):
    """Options for a build. The limits and the egress policy become defaults for its sandboxes.

    Attributes:
        tags: The tags to point to the build when it is ready. Default: `default`.
        force: Do not use cached steps.
        image: The OCI image to start from.
        registry: The login for a private `image`.
        template: The template to start from. Default: `base`.
        build_args: Values for the Dockerfile's `ARG` instructions.
        steps: Steps to run, after those of any Dockerfile.
        build_network: The egress policy for the steps. Default: that of a new sandbox.
        start: A command to run in the background at each start.
        ready: A shell command line. A start waits until it succeeds.
        ready_port: A start waits until this port accepts connections.
        ready_timeout_seconds: The time limit for `ready` and `ready_port`. Default: 60.
        main: A program and its arguments, run at each start. The sandbox stops when it exits.
        cpu: The CPU limit, in cores.
        memory_mb: The memory limit, in MiB.
        shm_mb: The size of `/dev/shm`, in MiB. It counts toward `memory_mb`.
        max_processes: The limit on processes and threads.
        disk_gb: The disk size, in GiB.
        policy: The named egress policy to start from.
        network: Egress rules, which override those of `policy`.
    """

    tags: Sequence[str] | None
    force: bool | None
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
    """An image with defaults that sandboxes start from.

    Attributes:
        name: The template's name.
        builtin: Whether it comes with the server.
        description: A free-text description.
        id: Its id. None for a built-in template.
        tags: The build id for each tag.
        labels: Your own metadata, as names and values.
        pool_size: The target number of warm sandboxes.
        pool: The state of its warm pool, or None.
        created_at: When it was created.
        updated_at: When it was last changed.
    """

    name: str
    builtin: bool
    description: str
    id: str | None
    tags: dict[str, str]
    labels: dict[str, str]
    pool_size: int
    pool: Pool | None
    created_at: datetime | None
    updated_at: datetime | None


class Templates(Resource[M]):
    """Your templates."""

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
        """Build a template, creating it if needed. If the caller is interrupted, the build is cancelled.

        The context is uploaded only if a step copies from it and it has changed. Files are excluded by
        `NAME.dockerignore` next to the Dockerfile `NAME`, or else by the context's `.dockerignore`. Docker's
        rules apply. A line also matches with backslashes read as slashes, and without enclosing quotes or a
        trailing comment.

        Args:
            name: The template's name, optionally followed by `:tag`.
            dockerfile: The path of a local Dockerfile.
            context: The local directory to copy from. Default: the Dockerfile's directory.
            runtime: `runc`, or `runsc` to run its steps and sandboxes under gVisor. Default: the server's.
            wait: Wait for the build to finish.
            on_log: Called with each log line while waiting.

        Raises:
            BuildFailed: The build failed or was cancelled.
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
        """Access a template's builds.

        Args:
            template: The template's name or id.
        """
        return Builds(self._http, f"{self._item_path(template)}/builds")

    @sync_or_async
    async def get(self, template: str) -> Template:
        """Get a template.

        Args:
            template: The template's name or id.
        """
        return await self._http.call(Template, "GET", self._item_path(template))

    @sync_or_async
    async def update(self, template: str, **changes: Unpack[TemplateChanges]) -> Template:
        """Change a template's warm pool, description or labels.

        Args:
            template: The template's name or id.
        """
        return await self._http.call(Template, "PATCH", self._item_path(template), json=changes)

    @sync_or_async
    async def tag(self, template: str, tag: str, *, source: str | None = None) -> Template:
        """Add a tag to a build, or move the tag to it.

        Args:
            template: The template's name or id.
            tag: The tag's name.
            source: An existing tag of that build. Default: `default`.
        """
        path = f"{self._item_path(template)}/tags/{path_segment(tag)}"
        return await self._http.call(Template, "PUT", path, json={"source": source})

    @sync_or_async
    async def untag(self, template: str, tag: str) -> None:
        """Remove a tag.

        Args:
            template: The template's name or id.
            tag: The tag's name.
        """
        await self._http.fetch("DELETE", f"{self._item_path(template)}/tags/{path_segment(tag)}")

    @sync_or_async
    async def delete(self, template: str) -> None:
        """Delete a template and cancel its builds. Its sandboxes are not affected.

        Args:
            template: The template's name or id.
        """
        await self._http.fetch("DELETE", self._item_path(template))

    @sync_or_async
    async def clear_cache(self) -> None:
        """Delete your cached build steps and uploaded build contexts."""
        await self._http.fetch("DELETE", f"{self._path}/build-cache")

    def _item_path(self, template: str) -> str:
        return f"{self._path}/templates/{path_segment(template)}"

    @sync_or_async
    async def list(self) -> list[Template]:
        """List your templates and the built-in ones."""
        return await self._http.call(list[Template], "GET", f"{self._path}/templates")

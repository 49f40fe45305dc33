"""Templates, their builds, and the files that builds copy from."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import asdict
from typing import Annotated, Self
from uuid import UUID

from fastapi import Header, Request, Response
from pydantic import BaseModel, Field

from sandlot.api.common.bodies import raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import SSE_COMMENT, EventStream, sse
from sandlot.api.native.build_request import BuildBody, TemplateChanges
from sandlot.api.native.formats import Timestamp, extra_responses, make_router, render_error
from sandlot.core.images.service import BUILTINS
from sandlot.core.service import Core
from sandlot.model.builds import DEFAULT_TAG, Build, BuildState, Failure, Level, Template
from sandlot.model.errors import NotFound
from sandlot.model.pools import PoolStatus
from sandlot.model.sandbox import Limits
from sandlot.model.templates import Program

router = make_router("templates")

_BUILD = "/templates/{template}/builds/{build_id}"


class TagBody(Schema):
    source: str = Field(DEFAULT_TAG, description="An existing tag of the build to tag.")


class TemplateView(BaseModel):
    name: str
    builtin: bool = False
    description: str
    id: UUID | None = None
    tags: dict[str, UUID] = Field({}, description="The build id of each tag.")
    labels: dict[str, str] = {}
    pool_size: int = 0
    pool: PoolStatus | None = None
    latest_build_state: BuildState | None = Field(None, description="Set only when listing templates.")
    created_at: Timestamp | None = None
    updated_at: Timestamp | None = None

    @classmethod
    def from_record(cls, core: Core, template: Template, latest: BuildState | None = None) -> Self:
        return cls(**asdict(template), pool=core.pools.status(template.id), latest_build_state=latest)


class ProductView(BaseModel):
    digest: str
    user: str
    workdir: str
    start: Program
    main: list[str]
    limits: Limits | None
    disk_mb: int | None
    runtime: str = Field(description="Empty means the server's default runtime.")


class BuildView(BaseModel):
    id: UUID
    template_id: UUID
    state: BuildState
    tags: list[str] = Field(description="The tags that the build gets when it succeeds.")
    error: Failure | None
    result: ProductView | None
    created_at: Timestamp
    ended_at: Timestamp | None

    @classmethod
    def from_record(cls, build: Build) -> Self:
        fields = asdict(build)
        result = (product := fields["product"]) and product | product["startup"] | product["image"]
        return cls(**fields, error=build.failure, result=result)


class LogEntryView(BaseModel, from_attributes=True):
    at: Timestamp
    level: Level
    step: int | None
    message: str


class LogView(BaseModel):
    state: BuildState = Field(
        description="The build's state. If it has ended, no later entries will be added."
    )
    entries: list[LogEntryView]
    next_offset: int


class ContextView(BaseModel):
    name: str
    size_bytes: int


@router.post("/templates", status_code=202, responses=extra_responses(BuildView, 200))
async def build_template(core: CoreDep, caller: CallerDep, body: BuildBody, response: Response) -> BuildView:
    """Start a build, and create the template if it is new.

    With `wait`, return 200 when the build ends, even if it failed.
    """
    build = await core.templates.build(
        caller, body.name, body.to_build_request(), body.tags, body.to_update()
    )
    if body.wait:
        response.status_code = 200
        build = await core.templates.wait_for_build(build)
    return BuildView.from_record(build)


@router.get("/templates")
async def list_templates(core: CoreDep, caller: CallerDep) -> list[TemplateView]:
    """List the built-in templates and the caller's templates."""
    states = await core.templates.latest_states(caller)
    own = {
        it.name: TemplateView.from_record(core, it, states.get(it.id))
        for it in await core.templates.all(caller)
    }
    base = "Python, Node.js, a C compiler, git, sudo and the usual tools."
    given = {"base": base, **{name: it.description for name, it in BUILTINS.items()}}
    builtin = {name: TemplateView(name=name, builtin=True, description=text) for name, text in given.items()}
    return list((builtin | own).values())


@router.get("/templates/{template}")
async def get_template(core: CoreDep, caller: CallerDep, template: str) -> TemplateView:
    """Get a template."""
    for view in await list_templates(core, caller):
        if view.builtin and view.name == template:
            return view
    return TemplateView.from_record(core, await core.templates.get(caller, template))


@router.patch("/templates/{template}")
async def update_template(
    core: CoreDep, caller: CallerDep, template: str, body: TemplateChanges
) -> TemplateView:
    """Update a template's description, labels or warm pool size."""
    return TemplateView.from_record(core, await core.templates.update(caller, template, body.to_update()))


@router.delete("/templates/{template}", status_code=204)
async def delete_template(core: CoreDep, caller: CallerDep, template: str) -> None:
    """Delete a template."""
    await core.templates.delete(caller, template)


@router.put("/templates/{template}/tags/{tag}")
async def tag_template(
    core: CoreDep, caller: CallerDep, template: str, tag: str, body: TagBody
) -> TemplateView:
    """Point a tag at the build that has the tag `source`."""
    return TemplateView.from_record(
        core, await core.templates.tag(caller, f"{template}:{body.source}", [tag])
    )


@router.delete("/templates/{template}/tags/{tag}", status_code=204)
async def untag_template(core: CoreDep, caller: CallerDep, template: str, tag: str) -> None:
    """Remove a tag from a template."""
    await core.templates.untag(caller, template, [tag])


@router.get("/templates/{template}/builds")
async def list_builds(core: CoreDep, caller: CallerDep, template: str) -> list[BuildView]:
    """List a template's builds, newest first."""
    return [BuildView.from_record(build) for build in await core.templates.list_builds(caller, template)]


@router.get(_BUILD)
async def get_build(
    core: CoreDep, caller: CallerDep, template: str, build_id: UUID, wait: bool = False
) -> BuildView:
    """Get a build. With `wait`, respond when it has ended."""
    return BuildView.from_record(await core.templates.get_build(caller, template, build_id, wait=wait))


@router.post(f"{_BUILD}/cancel")
async def cancel_build(core: CoreDep, caller: CallerDep, template: str, build_id: UUID) -> BuildView:
    """Cancel a build."""
    return BuildView.from_record(await core.templates.cancel(caller, template, build_id))


@router.get(f"{_BUILD}/logs", response_model=LogView)
async def read_build_logs(
    core: CoreDep,
    caller: CallerDep,
    template: str,
    build_id: UUID,
    offset: int = 0,
    follow: bool = False,
    last_event_id: Annotated[int | None, Header()] = None,
) -> LogView | Response:
    """Read a build's log. With `follow`, stream a `log` event per entry, then `end` with the build."""
    offset = offset if last_event_id is None else last_event_id
    batches = core.templates.logs(caller, template, build_id, offset, follow=follow)

    async def events(offset: int) -> AsyncGenerator[bytes]:
        async with aclosing(batches):
            async for batch in batches:
                views = enumerate(map(LogEntryView.model_validate, batch), offset + 1)
                yield b"".join(sse("log", view, id) for id, view in views) or SSE_COMMENT
                offset += len(batch)
        yield sse("end", BuildView.from_record(await core.templates.get_build(caller, template, build_id)))

    if follow:
        return EventStream(events(offset), render_error)
    state = (await core.templates.get_build(caller, template, build_id)).state
    entries = [LogEntryView.model_validate(entry) async for batch in batches for entry in batch]
    return LogView(state=state, entries=entries, next_offset=offset + len(entries))


@router.put("/build-contexts/{name}", status_code=201, openapi_extra=raw_body("application/x-tar"))
async def upload_build_context(core: CoreDep, caller: CallerDep, name: str, request: Request) -> ContextView:
    """Upload a build context as a tar archive, plain or gzipped."""
    return ContextView(name=name, size_bytes=await core.templates.files.put(caller, name, request.stream()))


@router.get("/build-contexts/{name}")
async def get_build_context(core: CoreDep, caller: CallerDep, name: str) -> ContextView:
    """Get the size of an uploaded build context."""
    if (size := await core.templates.files.size(caller, name)) is None:
        raise NotFound(f"no files were uploaded as {name[:128]!r}.", code="files_not_found")
    return ContextView(name=name, size_bytes=size)


@router.delete("/build-cache", status_code=204)
async def clear_build_cache(core: CoreDep, caller: CallerDep) -> None:
    """Delete the caller's cached build steps and build contexts. Templates are not affected."""
    await core.templates.files.clear(caller)

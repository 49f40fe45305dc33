"""Templates, their builds, and the files that builds copy from."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import asdict
from typing import Annotated, Self
from uuid import UUID

from fastapi import Header, Request, Response
from pydantic import BaseModel, Field

from sandlot.api.native.recipes import BuildBody, TemplateChanges
from sandlot.api.native.wire import Time, also, render, routes
from sandlot.api.web.bodies import raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape
from sandlot.api.web.streams import COMMENT, EventStream, sse
from sandlot.core.creating.pool import PoolStatus
from sandlot.core.service import Core
from sandlot.core.templating.builtin_templates import BUILTINS
from sandlot.model.builds import DEFAULT_TAG, Build, BuildState, Failure, Level, Template
from sandlot.model.errors import NotFound
from sandlot.model.sandbox import Limits
from sandlot.model.templates import Program

router = routes("templates")

_BUILD = "/templates/{template}/builds/{build_id}"


class TagBody(Shape):
    source: str = Field(DEFAULT_TAG, description="A tag of the build that is to have this one too.")


class TemplateView(BaseModel):
    name: str
    builtin: bool = False
    description: str
    id: UUID | None = None
    tags: dict[str, UUID] = Field({}, description="The build that each one names.")
    labels: dict[str, str] = {}
    pool_size: int = 0
    pool: PoolStatus | None = None
    latest_build_state: BuildState | None = Field(None, description="Only in a list.")
    created_at: Time | None = None
    updated_at: Time | None = None

    @classmethod
    def of(cls, core: Core, template: Template, latest: BuildState | None = None) -> Self:
        return cls(**asdict(template), pool=core.pools.status(template.id), latest_build_state=latest)


class ProductView(BaseModel):
    digest: str
    user: str
    workdir: str
    start: Program
    main: list[str]
    limits: Limits | None
    disk_mb: int | None
    runtime: str = Field(description="Empty for the server's.")


class BuildView(BaseModel):
    id: UUID
    template_id: UUID
    state: BuildState
    tags: list[str] = Field(description="Those that it took, or is to take.")
    error: Failure | None
    result: ProductView | None
    created_at: Time
    ended_at: Time | None

    @classmethod
    def of(cls, build: Build) -> Self:
        facts = asdict(build)
        result = (product := facts["product"]) and product | product["startup"] | product["image"]
        return cls(**facts, error=build.failure, result=result)


class LogEntryView(BaseModel, from_attributes=True):
    at: Time
    level: Level
    step: int | None
    message: str


class LogView(BaseModel):
    state: BuildState = Field(description="Before the entries were read: if it has ended, they are the last.")
    entries: list[LogEntryView]
    next_offset: int


class ContextView(BaseModel):
    name: str
    size_bytes: int


@router.post("/templates", status_code=202, responses=also(BuildView, 200))
async def build_template(core: TheCore, caller: TheCaller, body: BuildBody, response: Response) -> BuildView:
    """Makes the template if it is new. With `wait` the answer is 200, however the build ended."""
    build = await core.templates.build(caller, body.name, body.commission(), body.tags, body.changes())
    if body.wait:
        response.status_code = 200
        build = await core.templates.outcome(build)
    return BuildView.of(build)


@router.get("/templates")
async def list_templates(core: TheCore, caller: TheCaller) -> list[TemplateView]:
    states = await core.templates.latest_states(caller)
    own = {it.name: TemplateView.of(core, it, states.get(it.id)) for it in await core.templates.all(caller)}
    base = "Python, Node.js, a C compiler, git, sudo and the usual tools."
    given = {"base": base, **{name: it.description for name, it in BUILTINS.items()}}
    builtin = {name: TemplateView(name=name, builtin=True, description=text) for name, text in given.items()}
    return list((builtin | own).values())


@router.get("/templates/{template}")
async def get_template(core: TheCore, caller: TheCaller, template: str) -> TemplateView:
    for view in await list_templates(core, caller):
        if view.builtin and view.name == template:
            return view
    return TemplateView.of(core, await core.templates.get(caller, template))


@router.patch("/templates/{template}")
async def update_template(
    core: TheCore, caller: TheCaller, template: str, body: TemplateChanges
) -> TemplateView:
    return TemplateView.of(core, await core.templates.update(caller, template, body.changes()))


@router.delete("/templates/{template}", status_code=204)
async def delete_template(core: TheCore, caller: TheCaller, template: str) -> None:
    await core.templates.delete(caller, template)


@router.put("/templates/{template}/tags/{tag}")
async def tag_template(
    core: TheCore, caller: TheCaller, template: str, tag: str, body: TagBody
) -> TemplateView:
    return TemplateView.of(core, await core.templates.tag(caller, f"{template}:{body.source}", [tag]))


@router.delete("/templates/{template}/tags/{tag}", status_code=204)
async def untag_template(core: TheCore, caller: TheCaller, template: str, tag: str) -> None:
    await core.templates.untag(caller, template, [tag])


@router.get("/templates/{template}/builds")
async def list_builds(core: TheCore, caller: TheCaller, template: str) -> list[BuildView]:
    """Newest first."""
    return [BuildView.of(build) for build in await core.templates.builds(caller, template)]


@router.get(_BUILD)
async def get_build(
    core: TheCore, caller: TheCaller, template: str, build_id: UUID, wait: bool = False
) -> BuildView:
    return BuildView.of(await core.templates.get_build(caller, template, build_id, wait=wait))


@router.post(f"{_BUILD}/cancel")
async def cancel_build(core: TheCore, caller: TheCaller, template: str, build_id: UUID) -> BuildView:
    return BuildView.of(await core.templates.cancel(caller, template, build_id))


@router.get(f"{_BUILD}/logs", response_model=LogView)
async def read_build_logs(
    core: TheCore,
    caller: TheCaller,
    template: str,
    build_id: UUID,
    offset: int = 0,
    follow: bool = False,
    last_event_id: Annotated[int | None, Header()] = None,
) -> LogView | Response:
    """With `follow`, server-sent events: `log` for each entry, and then `end` with the build."""
    offset = offset if last_event_id is None else last_event_id
    batches = core.templates.logs(caller, template, build_id, offset, follow=follow)

    async def events(offset: int) -> AsyncGenerator[bytes]:
        async with aclosing(batches):
            async for batch in batches:
                views = enumerate(map(LogEntryView.model_validate, batch), offset + 1)
                yield b"".join(sse("log", view, id) for id, view in views) or COMMENT
                offset += len(batch)
        yield sse("end", BuildView.of(await core.templates.get_build(caller, template, build_id)))

    if follow:
        return EventStream(events(offset), render)
    state = (await core.templates.get_build(caller, template, build_id)).state
    entries = [LogEntryView.model_validate(entry) async for batch in batches for entry in batch]
    return LogView(state=state, entries=entries, next_offset=offset + len(entries))


@router.put("/build-contexts/{name}", status_code=201, openapi_extra=raw("application/x-tar"))
async def upload_build_context(core: TheCore, caller: TheCaller, name: str, request: Request) -> ContextView:
    """A tar, plain or gzipped."""
    return ContextView(name=name, size_bytes=await core.templates.files.put(caller, name, request.stream()))


@router.get("/build-contexts/{name}")
async def get_build_context(core: TheCore, caller: TheCaller, name: str) -> ContextView:
    if (size := await core.templates.files.size(caller, name)) is None:
        raise NotFound(f"no files were uploaded as {name[:128]!r}.", code="files_not_found")
    return ContextView(name=name, size_bytes=size)


@router.delete("/build-cache", status_code=204)
async def clear_build_cache(core: TheCore, caller: TheCaller) -> None:
    """Forgets your cached steps and uploaded files. Templates are not harmed."""
    await core.templates.files.clear(caller)

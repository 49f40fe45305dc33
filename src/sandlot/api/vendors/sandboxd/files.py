"""File routes. Read paths are relative to the app directory, and write paths to the home."""

from collections.abc import AsyncGenerator, AsyncIterable

from fastapi import Request, Response
from pydantic import ValidationError

from sandlot.api.common.bodies import StrictRouter, limit_body, parse_json, raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema, to_invalid_error
from sandlot.api.common.streams import StreamedResponse, attachment_header
from sandlot.api.vendors.sandboxd import webapp
from sandlot.api.vendors.sandboxd.formats import Json, SandboxRefDep, format_id
from sandlot.core.files.service import SourceTree
from sandlot.core.service import Core
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox
from sandlot.model.validation import split_relative_path

router = StrictRouter(prefix="/v1/sandboxes/{id}")

_HIDDEN = ("node_modules", ".git", "dist", ".vite")
_RESERVED = (".runtimed", "lost+found")
_MAX_READ = 2 << 20
_MAX_WRITE = 25 << 20


class WriteBody(Schema):
    path: str
    content: str
    append: bool = False


def _app_tree(core: Core, caller: Caller, sandbox: Sandbox) -> SourceTree:
    return core.files.source_tree(caller, sandbox.id, webapp.app_directory(sandbox), _HIDDEN)


@router.get("/files")
async def list_files(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str = "", recursive: bool = False
) -> Json:
    found = await _app_tree(core, caller, await core.sandboxes.get(caller, ref)).list_entries(path, recursive)
    entries = [
        {"path": each.path, "type": "dir"}
        if each.type == "directory"
        else {"path": each.path, "type": "file", "size": each.size}
        for each in found
    ]
    return {"path": path, "recursive": recursive, "entries": entries}


@router.get("/files/content")
async def read_file(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str) -> Response:
    try:
        content = await _app_tree(core, caller, await core.sandboxes.get(caller, ref)).read(path, _MAX_READ)
    except Invalid as error:
        if error.code in ("not_a_file", "not_a_directory"):
            raise NotFound(error.message) from None
        raise
    return StreamedResponse(_single_chunk(content), "text/plain")


@router.put("/files", openapi_extra=raw_body())
async def write_file(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, path: str | None = None
) -> Json:
    """Without `path` in the query, the body is `{path, content, append}`."""
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    request, append = limit_body(request, _MAX_WRITE), False
    source: AsyncIterable[bytes] = request.stream()
    if path is None:
        body = _parse(await request.body())
        path, source, append = body.path, _single_chunk(body.content.encode()), body.append
    if (parts := split_relative_path(path)) and parts[0] in _RESERVED:
        raise Invalid(f"path must not be inside {parts[0]}, which is reserved.")
    home = core.files.source_tree(caller, sandbox.id, sandbox.spec.workdir)
    return {"path": "/".join(parts), "size": await home.write(path, source, append)}


@router.get("/export")
async def export(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Response:
    sandbox = await core.sandboxes.get(caller, ref)
    name = attachment_header(f"{format_id(sandbox.id)}.zip")
    return StreamedResponse(_app_tree(core, caller, sandbox).zip(), "application/zip", name)


def _parse(data: bytes) -> WriteBody:
    if not data.lstrip().startswith(b"{"):
        raise Invalid("path is required: in the query, or in a JSON body beside content.")
    try:
        return WriteBody.model_validate(parse_json(data))
    except ValidationError as error:
        raise to_invalid_error([each | {"loc": ("body", *each["loc"])} for each in error.errors()]) from None


async def _single_chunk(data: bytes) -> AsyncGenerator[bytes]:
    yield data

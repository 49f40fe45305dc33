"""The app's files. Reads start at the app's directory, and writes at the home."""

from collections.abc import AsyncGenerator, AsyncIterable

from fastapi import Request, Response
from pydantic import ValidationError

from sandlot.api.sandboxd import webapp
from sandlot.api.sandboxd.wire import Json, TheSandbox, spell_id
from sandlot.api.web.bodies import StrictRouter, limited, parse_json, raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape, explain
from sandlot.api.web.streams import Streamed, attachment
from sandlot.core.inside.subtrees import Subtree, parts_of
from sandlot.core.service import Core
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox

router = StrictRouter(prefix="/v1/sandboxes/{id}")

_HIDDEN = ("node_modules", ".git", "dist", ".vite")
_RESERVED = (".runtimed", "lost+found")
_MAX_READ = 2 << 20
_MAX_WRITE = 25 << 20


class WriteBody(Shape):
    path: str
    content: str
    append: bool = False


def _app(core: Core, caller: Caller, sandbox: Sandbox) -> Subtree:
    return Subtree(core.access, caller, sandbox.id, webapp.directory(sandbox), _HIDDEN)


@router.get("/files")
async def list_files(
    core: TheCore, caller: TheCaller, ref: TheSandbox, path: str = "", recursive: bool = False
) -> Json:
    found = await _app(core, caller, await core.sandboxes.get(caller, ref)).entries(path, recursive)
    entries = [
        {"path": each.path, "type": "dir"}
        if each.type == "directory"
        else {"path": each.path, "type": "file", "size": each.size}
        for each in found
    ]
    return {"path": path, "recursive": recursive, "entries": entries}


@router.get("/files/content")
async def read_file(core: TheCore, caller: TheCaller, ref: TheSandbox, path: str) -> Response:
    try:
        content = await _app(core, caller, await core.sandboxes.get(caller, ref)).read(path, _MAX_READ)
    except Invalid as error:
        if error.code in ("not_a_file", "not_a_directory"):
            raise NotFound(error.message) from None
        raise
    return Streamed(_once(content), "text/plain")


@router.put("/files", openapi_extra=raw())
async def write_file(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, path: str | None = None
) -> Json:
    """Without `path` in the query, the body is `{path, content, append}`."""
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    request, append = limited(request, _MAX_WRITE), False
    source: AsyncIterable[bytes] = request.stream()
    if path is None:
        body = _parse(await request.body())
        path, source, append = body.path, _once(body.content.encode()), body.append
    if (parts := parts_of(path)) and parts[0] in _RESERVED:
        raise Invalid(f"path must not lie in {parts[0]}, which is reserved.")
    home = Subtree(core.access, caller, sandbox.id, sandbox.spec.workdir)
    return {"path": "/".join(parts), "size": await home.write(path, source, append)}


@router.get("/export")
async def export(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Response:
    sandbox = await core.sandboxes.get(caller, ref)
    name = attachment(f"{spell_id(sandbox.id)}.zip")
    return Streamed(_app(core, caller, sandbox).zip(), "application/zip", name)


def _parse(data: bytes) -> WriteBody:
    if not data.lstrip().startswith(b"{"):
        raise Invalid("path is required: in the query, or in a JSON body beside content.")
    try:
        return WriteBody.model_validate(parse_json(data))
    except ValidationError as error:
        raise explain([each | {"loc": ("body", *each["loc"])} for each in error.errors()]) from None


async def _once(data: bytes) -> AsyncGenerator[bytes]:
    yield data

"""File routes."""

import base64
import posixpath
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager

from fastapi import Request, Response

from sandlot.api.common.bodies import limit_body, raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import StreamedResponse
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_time,
    make_router,
    success_reply,
)
from sandlot.core.files.service import FileTarget
from sandlot.model.errors import Invalid, NotFound, TooLarge
from sandlot.model.guest import FileEntry

router = make_router("/sandboxes/{id}/files")

_MAX_WRITE = 100 << 20
_TYPES = {"directory": "dir", "symlink": "symlink"}


class MoveBody(Schema):
    source: str
    destination: str


def _file_view(entry: FileEntry) -> Json:
    return {
        "name": posixpath.basename(entry.path) or "/",
        "path": entry.path,
        "type": _TYPES.get(entry.type, "file"),
        "size": entry.size,
        "mode": f"{entry.mode:04o}",
        "mod_time": format_time(entry.modified_at),
        "is_link": entry.type == "symlink",
        **({"link_target": entry.target} if entry.target else {}),
    }


@contextmanager
def _as_directory_not_found() -> Iterator[None]:
    try:
        yield
    except NotFound as error:
        if error.code == "file_not_found":
            error.code = "directory_not_found"
        raise


async def _as_json(content: AsyncGenerator[bytes]) -> AsyncGenerator[bytes]:
    head, rest = b'{"success":true,"data":{"encoding":"base64","content":"', b""
    async with aclosing(content):
        async for data in content:
            rest += data
            whole = len(rest) // 3 * 3
            yield head + base64.b64encode(rest[:whole])
            head, rest = b"", rest[whole:]
    yield head + base64.b64encode(rest) + b'"}}'


@router.get("")
async def read(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, path: str) -> Response:
    content = core.files.read(FileTarget(caller, ref, path))
    if any("application/json" in request.headers.get(name, "") for name in ("accept", "content-type")):
        return StreamedResponse(_as_json(content), "application/json")
    return StreamedResponse(content, "application/octet-stream")


@router.post("", openapi_extra=raw_body())
async def write(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    request: Request,
    path: str,
    mkdir: bool = False,
    recursive: bool = False,
) -> Reply:
    target = FileTarget(caller, ref, path)
    if mkdir:
        if await limit_body(request, 1 << 20).body():
            raise Invalid("mkdir takes no body. Leave out one or the other.", field="mkdir")
        with _as_directory_not_found():
            await core.files.make_directory(target, recursive)
        return success_reply({"created": True}, 201)
    try:
        await core.files.write(target, limit_body(request, _MAX_WRITE).stream())
    except TooLarge:
        message = "a file may be at most 100 MiB. Send it in parts, or through the native API."
        raise TooLarge(message, code="file_too_large") from None
    return success_reply({"written": True})


@router.delete("")
async def delete(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str) -> Reply:
    await core.files.remove(FileTarget(caller, ref, path), recursive=True)
    return success_reply({"deleted": True})


@router.get("/stat")
async def stat(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str) -> Reply:
    return success_reply(_file_view(await core.files.stat(FileTarget(caller, ref, path))))


@router.get("/list")
async def list_directory(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str = ".") -> Reply:
    with _as_directory_not_found():
        return success_reply(
            {
                "entries": [
                    _file_view(it)
                    for it in await core.files.list_entries(FileTarget(caller, ref, path or "."))
                ]
            }
        )


@router.post("/move")
async def move(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: MoveBody) -> Reply:
    await core.files.move(FileTarget(caller, ref, body.source), body.destination, overwrite=True)
    return success_reply({"moved": True})

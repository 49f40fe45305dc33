"""Files."""

import base64
import posixpath
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager

from fastapi import Request, Response

from sandlot.api.sandbox0.wire import Json, Reply, TheSandbox, done, routes, spell_time
from sandlot.api.web.bodies import limited, raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape
from sandlot.api.web.streams import Streamed
from sandlot.core.inside.files import Target
from sandlot.model.errors import Invalid, NotFound, TooLarge
from sandlot.model.guest import FileEntry

router = routes("/sandboxes/{id}/files")

_MAX_WRITE = 100 << 20
_TYPES = {"directory": "dir", "symlink": "symlink"}


class MoveBody(Shape):
    source: str
    destination: str


def _info(entry: FileEntry) -> Json:
    return {
        "name": posixpath.basename(entry.path) or "/",
        "path": entry.path,
        "type": _TYPES.get(entry.type, "file"),
        "size": entry.size,
        "mode": f"{entry.mode:04o}",
        "mod_time": spell_time(entry.modified_at),
        "is_link": entry.type == "symlink",
        **({"link_target": entry.target} if entry.target else {}),
    }


@contextmanager
def _of_directory() -> Iterator[None]:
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
async def read(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, path: str) -> Response:
    content = core.files.read(Target(caller, ref, path))
    if any("application/json" in request.headers.get(name, "") for name in ("accept", "content-type")):
        return Streamed(_as_json(content), "application/json")
    return Streamed(content, "application/octet-stream")


@router.post("", openapi_extra=raw())
async def write(
    core: TheCore,
    caller: TheCaller,
    ref: TheSandbox,
    request: Request,
    path: str,
    mkdir: bool = False,
    recursive: bool = False,
) -> Reply:
    target = Target(caller, ref, path)
    if mkdir:
        if await limited(request, 1 << 20).body():
            raise Invalid("mkdir takes no body. Leave out one or the other.", field="mkdir")
        with _of_directory():
            await core.files.make_directory(target, recursive)
        return done({"created": True}, 201)
    try:
        await core.files.write(target, limited(request, _MAX_WRITE).stream())
    except TooLarge:
        message = "a file may be at most 100 MiB. Send it in parts, or through the native API."
        raise TooLarge(message, code="file_too_large") from None
    return done({"written": True})


@router.delete("")
async def delete(core: TheCore, caller: TheCaller, ref: TheSandbox, path: str) -> Reply:
    await core.files.remove(Target(caller, ref, path), recursive=True)
    return done({"deleted": True})


@router.get("/stat")
async def stat(core: TheCore, caller: TheCaller, ref: TheSandbox, path: str) -> Reply:
    return done(_info(await core.files.stat(Target(caller, ref, path))))


@router.get("/list")
async def list_directory(core: TheCore, caller: TheCaller, ref: TheSandbox, path: str = ".") -> Reply:
    with _of_directory():
        return done(
            {"entries": [_info(it) for it in await core.files.entries(Target(caller, ref, path or "."))]}
        )


@router.post("/move")
async def move(core: TheCore, caller: TheCaller, ref: TheSandbox, body: MoveBody) -> Reply:
    await core.files.move(Target(caller, ref, body.source), body.destination, overwrite=True)
    return done({"moved": True})

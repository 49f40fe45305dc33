"""A sandbox's files. A relative path starts at its working directory."""

import posixpath
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from typing import Annotated, Literal, Self

from fastapi import Depends, Query, Request
from pydantic import BaseModel, Field
from starlette.datastructures import UploadFile

from sandlot.api.common.bodies import limit_body, raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema, unknown_field_error
from sandlot.api.common.streams import EventStream, StreamedResponse, attachment_header, sse
from sandlot.api.native.formats import SandboxRefDep, Timestamp, format_id, make_router, render_error
from sandlot.core.files.service import MAX_ARCHIVE, FileTarget
from sandlot.model.errors import Invalid
from sandlot.model.guest import FileEntry
from sandlot.model.identity import Scope

router = make_router("files", "/v1/sandboxes/{id}/files")

_CHUNK_SIZE = 1 << 20
_MAX_OFFSET = 1 << 40


async def _target(caller: CallerDep, ref: SandboxRefDep, path: str, user: str = "") -> FileTarget:
    return FileTarget(caller, ref, path, user or None)


FileTargetDep = Annotated[FileTarget, Depends(_target)]


class FileView(BaseModel):
    name: str
    path: str
    type: Literal["file", "directory", "symlink", "other"]
    size: int
    mode: str = Field(examples=["0644"])
    owner: str
    group: str
    modified_at: Timestamp
    target: str | None = Field(description="The target of a symbolic link.")

    @classmethod
    def from_record(cls, entry: FileEntry) -> Self:
        same = {name: getattr(entry, name) for name in cls.model_fields if name not in ("name", "mode")}
        return cls(name=posixpath.basename(entry.path), mode=f"{entry.mode:04o}", **same)


@router.get("/content", response_class=StreamedResponse, status_code=200)
async def read_file(
    core: CoreDep, target: FileTargetDep, offset: Annotated[int, Query(ge=0, le=_MAX_OFFSET)] = 0
) -> StreamedResponse:
    """Download a file, starting at the byte `offset`."""
    name, span = posixpath.basename(target.path), (offset, 1 << 62) if offset else None
    return StreamedResponse(
        core.files.read(target, span), "application/octet-stream", attachment_header(name)
    )


@router.put("/content", openapi_extra=raw_body())
async def write_file(
    core: CoreDep,
    target: FileTargetDep,
    request: Request,
    mode: Annotated[str | None, Query(pattern="^[0-7]{3,4}$", examples=["755"])] = None,
) -> FileView:
    """Upload a file, creating its parent directories. A failed write leaves the old file unchanged."""
    return FileView.from_record(
        await core.files.write(target, request.stream(), int(mode, 8) if mode else None)
    )


@router.get("/stat")
async def stat_file(core: CoreDep, target: FileTargetDep) -> FileView:
    """Get a file's metadata."""
    return FileView.from_record(await core.files.stat(target))


@router.get("")
async def list_files(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str = ".", user: str = "", depth: int = 1
) -> list[FileView]:
    """List a directory, `depth` levels deep."""
    entries = await core.files.list_entries(FileTarget(caller, ref, path, user or None), depth)
    return [FileView.from_record(entry) for entry in entries]


@router.delete("", status_code=204)
async def remove_file(core: CoreDep, target: FileTargetDep, recursive: bool = False) -> None:
    """Delete a file or directory."""
    await core.files.remove(target, recursive)


class DirectoryBody(Schema):
    path: str
    parents: bool = Field(True, description="Create missing parents, and accept an existing directory.")
    user: str = ""


@router.post("/mkdir", status_code=201)
async def make_directory(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: DirectoryBody
) -> FileView:
    """Create a directory."""
    target = FileTarget(caller, ref, body.path, body.user or None)
    return FileView.from_record(await core.files.make_directory(target, body.parents))


class MoveBody(Schema):
    path: str
    destination: str
    overwrite: bool = False
    user: str = ""


@router.post("/move")
async def move_file(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: MoveBody) -> FileView:
    """Move or rename a file or directory."""
    target = FileTarget(caller, ref, body.path, body.user or None)
    return FileView.from_record(await core.files.move(target, body.destination, body.overwrite))


@router.get("/watch", response_class=EventStream, status_code=200)
async def watch_files(core: CoreDep, target: FileTargetDep, recursive: bool = False) -> EventStream:
    """Watch a path for changes, as server-sent events.

    `ready` is sent when the watch is active. Each `change` event has a `type` and a `path`.
    """

    async def events() -> AsyncGenerator[bytes]:
        async with aclosing(core.files.watch(target, recursive)) as batches:
            await anext(batches, None)
            yield sse("ready", {})
            async for batch in batches:
                yield b"".join(sse("change", {"type": it.type, "path": it.path}) for it in batch)

    return EventStream(events(), render_error)


class ExportBody(Schema):
    src_dir: str = ""
    paths: list[str] = Field([], description="Paths relative to `src_dir`. Empty means everything.")
    user: str = ""


@router.post("/export", response_class=StreamedResponse, status_code=200)
async def export_tar(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ExportBody
) -> StreamedResponse:
    """Download files as a tar archive."""
    id = (await core.sandboxes.get(caller, ref)).id
    tar = core.files.export_tar(FileTarget(caller, id, body.src_dir or ".", body.user or None), body.paths)
    return StreamedResponse(tar, "application/x-tar", attachment_header(f"{format_id(id)}.tar"))


class Imported(BaseModel):
    imported: str
    bytes: int
    dest: str


@router.post("/import", openapi_extra=raw_body("application/x-tar", "multipart/form-data"))
async def import_tar(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, dest: str = "", user: str = ""
) -> Imported:
    """Extract a tar archive, plain or compressed.

    Send it as the body, or as the file `tarball` of a multipart form with an optional `dest` field.
    """
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)

    async def unpack(name: str, source: AsyncIterator[bytes], dest: str) -> Imported:
        dest = dest or sandbox.spec.workdir
        size = await core.files.import_tar(FileTarget(caller, sandbox.id, dest, user or None), source)
        return Imported(imported=name, bytes=size, dest=dest)

    request = limit_body(request, MAX_ARCHIVE + _CHUNK_SIZE)
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        return await unpack("", request.stream(), dest)
    core.server.check_disk()  # `dest` may follow the file, so the file is spooled to the host's disk
    async with request.form(max_files=1, max_fields=4) as form:
        tarball, field = form.get("tarball"), form.get("dest") or dest
        for name in set(form) - {"tarball", "dest"}:
            raise unknown_field_error(name, ["tarball", "dest"])
        if not isinstance(tarball, UploadFile) or not isinstance(field, str):
            raise Invalid("the form needs the archive as a file named tarball.", field="tarball")
        return await unpack(tarball.filename or "", _read_chunks(tarball), field)


async def _read_chunks(file: UploadFile) -> AsyncIterator[bytes]:
    while data := await file.read(_CHUNK_SIZE):
        yield data

"""File routes. A path in a URL is absolute, with the leading slash removed."""

import posixpath
import stat
from typing import Annotated

from fastapi import Depends, Request, Response

from sandlot.api.common.bodies import raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.streams import StreamedResponse, attachment_header
from sandlot.api.vendors.ciab.formats import Json, SandboxRefDep, format_time, make_router
from sandlot.core.files.service import FileTarget
from sandlot.model.errors import Invalid

router = make_router("/sandboxes/{id}/files")

_KINDS = {"file": stat.S_IFREG, "directory": stat.S_IFDIR, "symlink": stat.S_IFLNK, "other": 0}


async def _target(caller: CallerDep, ref: SandboxRefDep, path: str) -> FileTarget:
    return FileTarget(caller, ref, f"/{path.lstrip('/')}")


FileTargetDep = Annotated[FileTarget, Depends(_target)]


@router.get("")
async def list_files(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, path: str = "/") -> list[Json]:
    return [
        {
            "path": entry.path,
            "size": entry.size,
            "is_dir": entry.type == "directory",
            "mode": _KINDS[entry.type] | entry.mode,
            "modified_at": format_time(entry.modified_at),
        }
        for entry in await core.files.list_entries(FileTarget(caller, ref, path or "/"))
    ]


@router.get("/{path:path}")
async def read_file(core: CoreDep, target: FileTargetDep) -> Response:
    name = posixpath.basename(target.path)
    return StreamedResponse(core.files.read(target), "application/octet-stream", attachment_header(name))


@router.put("/{path:path}", status_code=204, openapi_extra=raw_body())
async def write_file(core: CoreDep, target: FileTargetDep, request: Request) -> None:
    await core.files.write(target, request.stream())


@router.delete("/{path:path}", status_code=204)
async def remove_file(core: CoreDep, target: FileTargetDep) -> None:
    if posixpath.normpath(target.path) == "/":  # for example, from an empty client variable
        raise Invalid("the path is missing. Name what to delete after /files/.")
    await core.files.remove(target, recursive=True)

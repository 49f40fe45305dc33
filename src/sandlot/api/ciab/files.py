"""A sandbox's files. In a URL, a path is absolute and lacks its first slash."""

import posixpath
import stat
from typing import Annotated

from fastapi import Depends, Request, Response

from sandlot.api.ciab.wire import Json, TheSandbox, routes, spell_time
from sandlot.api.web.bodies import raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.streams import Streamed, attachment
from sandlot.core.inside.files import Target
from sandlot.model.errors import Invalid

router = routes("/sandboxes/{id}/files")

_KINDS = {"file": stat.S_IFREG, "directory": stat.S_IFDIR, "symlink": stat.S_IFLNK, "other": 0}


async def _target(caller: TheCaller, ref: TheSandbox, path: str) -> Target:
    return Target(caller, ref, f"/{path.lstrip('/')}")


TheTarget = Annotated[Target, Depends(_target)]


@router.get("")
async def list_files(core: TheCore, caller: TheCaller, ref: TheSandbox, path: str = "/") -> list[Json]:
    return [
        {
            "path": entry.path,
            "size": entry.size,
            "is_dir": entry.type == "directory",
            "mode": _KINDS[entry.type] | entry.mode,
            "modified_at": spell_time(entry.modified_at),
        }
        for entry in await core.files.entries(Target(caller, ref, path or "/"))
    ]


@router.get("/{path:path}")
async def read_file(core: TheCore, target: TheTarget) -> Response:
    name = posixpath.basename(target.path)
    return Streamed(core.files.read(target), "application/octet-stream", attachment(name))


@router.put("/{path:path}", status_code=204, openapi_extra=raw())
async def write_file(core: TheCore, target: TheTarget, request: Request) -> None:
    await core.files.write(target, request.stream())


@router.delete("/{path:path}", status_code=204)
async def remove_file(core: TheCore, target: TheTarget) -> None:
    if posixpath.normpath(target.path) == "/":  # as when a client's variable is empty
        raise Invalid("the path is missing. Name what to delete after /files/.")
    await core.files.remove(target, recursive=True)

"""Volume routes. Access to a volume's content requires that volume's token."""

import posixpath
from typing import Annotated

from fastapi import Depends, Request, Response

from sandlot.api.common.bodies import StrictRouter, raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer
from sandlot.api.common.streams import StreamedResponse
from sandlot.api.common.times import format_time
from sandlot.api.vendors.e2b.formats import Json
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.service import Core
from sandlot.core.storage.service import Inodes
from sandlot.model.identity import Caller
from sandlot.model.inodes import FilePermissions, Inode
from sandlot.model.stored import ResourceMetadata
from sandlot.model.volumes import Volume

router = StrictRouter()
open_router = StrictRouter(prefix="/volumecontent/{volume}")

# With no domain, a client that lacks E2B_VOLUME_API_URL would send the token and files to E2B's cloud.
_NO_DOMAIN = "set-e2b-volume-api-url.invalid"
_MAX_TIMESTAMP = 253402300799  # the end of the year 9999; a file can have any timestamp


def _volume_view(volume: Volume) -> Json:
    return {"volumeID": volume.id, "name": volume.name or volume.id}


def _volume_view_with_token(core: Core, caller: Caller, volume: Volume) -> Json:
    token = core.keys.resource_tokens.issue(Caller(volume.owner, caller.scopes), f"volume {volume.id}")
    return _volume_view(volume) | {"token": token, "domain": _NO_DOMAIN}


class _CreateVolumeBody(Message):
    name: str


@router.post("/volumes")
async def create_volume(core: CoreDep, caller: CallerDep, body: _CreateVolumeBody) -> Response:
    return json_response(
        _volume_view_with_token(core, caller, await core.volumes.create(caller, ResourceMetadata(body.name))),
        201,
    )


@router.get("/volumes")
async def list_volumes(core: CoreDep, caller: CallerDep) -> Response:
    return json_response([_volume_view(volume) for volume in await core.volumes.find(caller)])


@router.get("/volumes/{volume}")
async def get_volume(core: CoreDep, caller: CallerDep, volume: str) -> Response:
    return json_response(_volume_view_with_token(core, caller, await core.volumes.get(caller, volume)))


@router.delete("/volumes/{volume}", status_code=204)
async def delete_volume(core: CoreDep, caller: CallerDep, volume: str) -> None:
    await core.volumes.delete(caller, volume)


async def _authenticate_volume_token(core: CoreDep, request: Request, volume: str) -> Caller:
    token = request.headers.get("authorization", "").partition(" ")[2]
    caller = request.scope["state"]["caller"] = core.keys.resource_tokens.verify(token, f"volume {volume}")
    return caller


_VolumeCallerDep = Annotated[Caller, Depends(_authenticate_volume_token)]


async def _inodes(core: CoreDep, caller: _VolumeCallerDep, volume: str) -> Inodes:
    return core.volumes.inodes(caller, volume)


async def _permissions(
    uid: int | None = None, gid: int | None = None, mode: int | None = None
) -> FilePermissions:
    return FilePermissions(uid, gid, mode)


_InodesDep = Annotated[Inodes, Depends(_inodes)]
_PermissionsDep = Annotated[FilePermissions, Depends(_permissions)]


def _stat_view(inode: Inode) -> Json:
    times = {"atime": inode.accessed_at, "mtime": inode.modified_at, "ctime": inode.changed_at}
    return {
        "name": posixpath.basename(inode.path),
        "type": "unknown" if inode.type == "other" else inode.type,
        **{name: getattr(inode, name) for name in ("path", "size", "mode", "uid", "gid")},
        **{name: format_time(min(time, _MAX_TIMESTAMP)) for name, time in times.items()},
        **({"target": inode.target} if inode.target else {}),
    }


@open_router.get("/file")
async def read_file(core: CoreDep, caller: _VolumeCallerDep, volume: str, path: str) -> Response:
    return StreamedResponse(core.volumes.files.read(caller, volume, path), "application/octet-stream")


@open_router.put("/file", openapi_extra=raw_body())
async def write_file(
    inodes: _InodesDep, request: Request, path: str, rights: _PermissionsDep, force: bool = False
) -> Response:
    return json_response(_stat_view(await inodes.write(path, request.stream(), rights, force)), 201)


@open_router.get("/dir")
async def list_directory(inodes: _InodesDep, path: str, depth: int = 1) -> Response:
    return json_response([_stat_view(inode) for inode in await inodes.list_tree(path, depth)])


@open_router.post("/dir")
async def make_directory(
    inodes: _InodesDep, path: str, rights: _PermissionsDep, force: bool = False
) -> Response:
    return json_response(_stat_view(await inodes.make_directory(path, rights, force)), 201)


@open_router.get("/path")
async def stat_path(inodes: _InodesDep, path: str) -> Response:
    return json_response(_stat_view(await inodes.stat(path)))


class _SetPermissionsBody(Message):
    uid: Integer | None = None
    gid: Integer | None = None
    mode: Integer | None = None


@open_router.patch("/path")
async def change_path(inodes: _InodesDep, path: str, body: _SetPermissionsBody) -> Response:
    return json_response(
        _stat_view(await inodes.set_permissions(path, FilePermissions(body.uid, body.gid, body.mode)))
    )


@open_router.delete("/path", status_code=204)
async def remove_path(core: CoreDep, caller: _VolumeCallerDep, volume: str, path: str) -> None:
    await core.volumes.files.remove(caller, volume, path, recursive=True)

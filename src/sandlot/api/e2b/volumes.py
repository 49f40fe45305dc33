"""Volumes. Their content is reached with a token of the volume's own."""

import posixpath
from typing import Annotated

from fastapi import Depends, Request, Response

from sandlot.api.e2b.wire import Json
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter, raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Whole
from sandlot.api.web.streams import Streamed
from sandlot.api.web.times import spell_time
from sandlot.core.service import Core
from sandlot.core.storage.volume_inodes import Inode, Inodes, Rights
from sandlot.core.tenancy import grants
from sandlot.model.identity import Caller
from sandlot.model.stored import Naming
from sandlot.model.volumes import Volume

router = StrictRouter()
open_router = StrictRouter(prefix="/volumecontent/{volume}")

# With no domain, a client that lacks E2B_VOLUME_API_URL would send the token and files to E2B's cloud.
_NO_DOMAIN = "set-e2b-volume-api-url.invalid"
_LAST_TIME = 253402300799  # the end of the year 9999; a file may claim any time


def _listed(volume: Volume) -> Json:
    return {"volumeID": volume.id, "name": volume.name or volume.id}


def _with_token(core: Core, caller: Caller, volume: Volume) -> Json:
    token = grants.issue(core.context, Caller(volume.owner, caller.scopes), f"volume {volume.id}")
    return _listed(volume) | {"token": token, "domain": _NO_DOMAIN}


class _NewVolume(Message):
    name: str


@router.post("/volumes")
async def create_volume(core: TheCore, caller: TheCaller, body: _NewVolume) -> Response:
    return json_response(_with_token(core, caller, await core.volumes.create(caller, Naming(body.name))), 201)


@router.get("/volumes")
async def list_volumes(core: TheCore, caller: TheCaller) -> Response:
    return json_response([_listed(volume) for volume in await core.volumes.find(caller)])


@router.get("/volumes/{volume}")
async def get_volume(core: TheCore, caller: TheCaller, volume: str) -> Response:
    return json_response(_with_token(core, caller, await core.volumes.get(caller, volume)))


@router.delete("/volumes/{volume}", status_code=204)
async def delete_volume(core: TheCore, caller: TheCaller, volume: str) -> None:
    await core.volumes.delete(caller, volume)


async def _holder(core: TheCore, request: Request, volume: str) -> Caller:
    token = request.headers.get("authorization", "").partition(" ")[2]
    caller = request.scope["state"]["caller"] = grants.admit(core.context, token, f"volume {volume}")
    return caller


_Holder = Annotated[Caller, Depends(_holder)]


async def _inodes(core: TheCore, caller: _Holder, volume: str) -> Inodes:
    return Inodes(core.volumes.files, caller, volume)


async def _rights(uid: int | None = None, gid: int | None = None, mode: int | None = None) -> Rights:
    return Rights(uid, gid, mode)


_Inodes = Annotated[Inodes, Depends(_inodes)]
_Rights = Annotated[Rights, Depends(_rights)]


def _stat(inode: Inode) -> Json:
    times = {"atime": inode.accessed_at, "mtime": inode.modified_at, "ctime": inode.changed_at}
    return {
        "name": posixpath.basename(inode.path),
        "type": "unknown" if inode.type == "other" else inode.type,
        **{name: getattr(inode, name) for name in ("path", "size", "mode", "uid", "gid")},
        **{name: spell_time(min(time, _LAST_TIME)) for name, time in times.items()},
        **({"target": inode.target} if inode.target else {}),
    }


@open_router.get("/file")
async def read_file(core: TheCore, caller: _Holder, volume: str, path: str) -> Response:
    return Streamed(core.volumes.files.read(caller, volume, path), "application/octet-stream")


@open_router.put("/file", openapi_extra=raw())
async def write_file(
    inodes: _Inodes, request: Request, path: str, rights: _Rights, force: bool = False
) -> Response:
    return json_response(_stat(await inodes.write(path, request.stream(), rights, force)), 201)


@open_router.get("/dir")
async def list_directory(inodes: _Inodes, path: str, depth: int = 1) -> Response:
    return json_response([_stat(inode) for inode in await inodes.under(path, depth)])


@open_router.post("/dir")
async def make_directory(inodes: _Inodes, path: str, rights: _Rights, force: bool = False) -> Response:
    return json_response(_stat(await inodes.make_directory(path, rights, force)), 201)


@open_router.get("/path")
async def stat_path(inodes: _Inodes, path: str) -> Response:
    return json_response(_stat(await inodes.stat(path)))


class _Change(Message):
    uid: Whole | None = None
    gid: Whole | None = None
    mode: Whole | None = None


@open_router.patch("/path")
async def change_path(inodes: _Inodes, path: str, body: _Change) -> Response:
    return json_response(_stat(await inodes.change(path, Rights(body.uid, body.gid, body.mode))))


@open_router.delete("/path", status_code=204)
async def remove_path(core: TheCore, caller: _Holder, volume: str, path: str) -> None:
    await core.volumes.files.remove(caller, volume, path, recursive=True)

"""Volumes. Their files are reached through a sandbox that mounts them, so there is no token to give."""

from fastapi import Response

from sandlot.api.envd.connect import Message
from sandlot.api.envd.dialect import Json
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.model.errors import Invalid
from sandlot.model.stored import Naming
from sandlot.model.volumes import Volume

router = StrictRouter(prefix="/volumes")


class _Named(Message):
    name: str


def _shown(volume: Volume) -> Json:
    return {"volumeID": volume.id, "name": volume.name or volume.id, "token": ""}


@router.post("")
async def create_volume(core: TheCore, caller: TheCaller, body: _Named) -> Response:
    if not body.name:
        raise Invalid("name is empty. Give the one by which sandboxes are to mount it.", field="name")
    return json_response(_shown(await core.volumes.create(caller, Naming(body.name))), 201)


@router.get("")
async def list_volumes(core: TheCore, caller: TheCaller) -> Response:
    return json_response([_shown(volume) for volume in await core.volumes.find(caller)])


@router.get("/{volume}")
async def get_volume(core: TheCore, caller: TheCaller, volume: str) -> Response:
    return json_response(_shown(await core.volumes.get(caller, volume)))


@router.delete("/{volume}", status_code=204)
async def delete_volume(core: TheCore, caller: TheCaller, volume: str) -> None:
    await core.volumes.delete(caller, volume)

"""Volume routes. Files are accessed through a sandbox that mounts the volume, so there is no token."""

from fastapi import Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.dialect import Json
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.model.errors import Invalid
from sandlot.model.stored import ResourceMetadata
from sandlot.model.volumes import Volume

router = StrictRouter(prefix="/volumes")


class _CreateVolumeBody(Message):
    name: str


def _volume_view(volume: Volume) -> Json:
    return {"volumeID": volume.id, "name": volume.name or volume.id, "token": ""}


@router.post("")
async def create_volume(core: CoreDep, caller: CallerDep, body: _CreateVolumeBody) -> Response:
    if not body.name:
        raise Invalid(
            "name is empty. Give the name that sandboxes will use to mount the volume.", field="name"
        )
    return json_response(_volume_view(await core.volumes.create(caller, ResourceMetadata(body.name))), 201)


@router.get("")
async def list_volumes(core: CoreDep, caller: CallerDep) -> Response:
    return json_response([_volume_view(volume) for volume in await core.volumes.find(caller)])


@router.get("/{volume}")
async def get_volume(core: CoreDep, caller: CallerDep, volume: str) -> Response:
    return json_response(_volume_view(await core.volumes.get(caller, volume)))


@router.delete("/{volume}", status_code=204)
async def delete_volume(core: CoreDep, caller: CallerDep, volume: str) -> None:
    await core.volumes.delete(caller, volume)

"""Secrets, which are the tenant's credentials."""

from typing import Annotated

from fastapi import Query, Response

from sandlot.api.e2b.network import placeholder
from sandlot.api.e2b.wire import NEXT, Cursor, Json, Limit
from sandlot.api.envd.connect import Message
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.times import spell_time
from sandlot.core.provision.credential_rules import read_id
from sandlot.core.provision.vault import Changes
from sandlot.model.credentials import Credential, Delivery, Secret
from sandlot.model.errors import Invalid, Unsupported

router = StrictRouter()


class _Version(Message):
    value: str
    metadata: dict[str, str] | None = None

    def changes(self) -> Changes:
        return Changes(Secret(self.value), labels=self.metadata)


class _NewSecret(_Version):
    name: str
    randomized_placeholder: bool = False


def _shown(credential: Credential, with_placeholder: bool = True) -> Json:
    text = placeholder(credential.name) if with_placeholder else None
    return {
        **({"placeholder": text} if text else {}),
        "randomizedPlaceholder": False,
        "secretID": credential.id,
        "name": credential.name,
        "currentVersion": credential.version,
        "metadata": credential.labels,
        "createdAt": spell_time(credential.created_at),
        "updatedAt": spell_time(credential.updated_at),
    }


@router.post("/secrets")
async def create_secret(core: TheCore, caller: TheCaller, body: _NewSecret) -> Response:
    if body.randomized_placeholder:
        message = "randomizedPlaceholder is not supported. Leave it out, and refer to the secret by its name."
        raise Unsupported(message, field="randomizedPlaceholder")
    return json_response(
        _shown(await core.credentials.create(caller, body.name, Delivery(), body.changes())), 201
    )


@router.get("/secrets")
async def list_secrets(core: TheCore, caller: TheCaller, limit: Limit = 100, cursor: Cursor = "") -> Response:
    if cursor and not read_id(cursor):
        raise Invalid(f"nextToken must be the {NEXT} of an earlier page.", field="nextToken")
    found = [it for it in await core.credentials.all(caller) if it.id > cursor]
    response = json_response([_shown(credential) for credential in found[:limit]])
    if len(found) > limit:
        response.headers[NEXT] = found[limit - 1].id
    return response


@router.get("/secrets/{secret:path}")
async def get_secret(
    core: TheCore,
    caller: TheCaller,
    secret: str,
    include: Annotated[bool, Query(alias="includePlaceholder")] = True,
) -> Response:
    return json_response(_shown(await core.credentials.get(caller, secret), include))


@router.post("/secrets/{secret:path}")
async def update_secret(core: TheCore, caller: TheCaller, secret: str, body: _Version) -> Response:
    return json_response(_shown(await core.credentials.update(caller, secret, body.changes())))


@router.delete("/secrets/{secret:path}", status_code=204)
async def delete_secret(core: TheCore, caller: TheCaller, secret: str) -> None:
    await core.credentials.delete(caller, secret)

"""Secret routes. An E2B secret is stored as a tenant credential."""

from typing import Annotated

from fastapi import Query, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.times import format_time
from sandlot.api.vendors.e2b.formats import NEXT_TOKEN_HEADER, Cursor, Json, Limit
from sandlot.api.vendors.e2b.idempotency import idempotent_post
from sandlot.api.vendors.e2b.network import placeholder
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.model.credentials import Credential, CredentialUpdate, Delivery, Secret, parse_id
from sandlot.model.errors import Invalid, Unsupported

router = StrictRouter()


class _UpdateSecretBody(Message):
    value: str
    metadata: dict[str, str] | None = None

    def to_update(self) -> CredentialUpdate:
        return CredentialUpdate(Secret(self.value), labels=self.metadata)


class _CreateSecretBody(_UpdateSecretBody):
    name: str
    randomized_placeholder: bool = False


def _secret_view(credential: Credential, with_placeholder: bool = True) -> Json:
    text = placeholder(credential.name) if with_placeholder else None
    return {
        **({"placeholder": text} if text else {}),
        "randomizedPlaceholder": False,
        "secretID": credential.id,
        "name": credential.name,
        "currentVersion": credential.version,
        "metadata": credential.labels,
        "createdAt": format_time(credential.created_at),
        "updatedAt": format_time(credential.updated_at),
    }


@idempotent_post(router, "/secrets")
async def create_secret(core: CoreDep, caller: CallerDep, body: _CreateSecretBody) -> Response:
    if body.randomized_placeholder:
        message = "randomizedPlaceholder is not supported. Leave it out, and refer to the secret by its name."
        raise Unsupported(message, field="randomizedPlaceholder")
    return json_response(
        _secret_view(await core.credentials.create(caller, body.name, Delivery(), body.to_update())), 201
    )


@router.get("/secrets")
async def list_secrets(core: CoreDep, caller: CallerDep, limit: Limit = 100, cursor: Cursor = "") -> Response:
    if cursor and not parse_id(cursor):
        raise Invalid(f"nextToken must be the {NEXT_TOKEN_HEADER} of an earlier page.", field="nextToken")
    found = [it for it in await core.credentials.all(caller) if it.id > cursor]
    response = json_response([_secret_view(credential) for credential in found[:limit]])
    if len(found) > limit:
        response.headers[NEXT_TOKEN_HEADER] = found[limit - 1].id
    return response


@router.get("/secrets/{secret:path}")
async def get_secret(
    core: CoreDep,
    caller: CallerDep,
    secret: str,
    include: Annotated[bool, Query(alias="includePlaceholder")] = True,
) -> Response:
    return json_response(_secret_view(await core.credentials.get(caller, secret), include))


@router.post("/secrets/{secret:path}")
async def update_secret(core: CoreDep, caller: CallerDep, secret: str, body: _UpdateSecretBody) -> Response:
    return json_response(_secret_view(await core.credentials.update(caller, secret, body.to_update())))


@router.delete("/secrets/{secret:path}", status_code=204)
async def delete_secret(core: CoreDep, caller: CallerDep, secret: str) -> None:
    await core.credentials.delete(caller, secret)

"""Credential routes. A credential's type decides how its value reaches a sandbox."""

import re
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Field
from pydantic_core import from_json

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.ciab.formats import Json, format_time, make_router
from sandlot.model.credentials import Credential, CredentialUpdate, Delivery, FileDelivery, Secret
from sandlot.model.errors import Invalid

router = make_router("/credentials")

_DIRECTORIES = {"ssh_key": "/root/.ssh", "file": "/tmp"}


class CredentialBody(Schema):
    name: str
    credential_type: Literal[
        "api_key", "env_vars", "git_token", "oauth_token", "o_auth_token", "ssh_key", "file"
    ] = "api_key"
    value: str | None = Field(None, repr=False)
    data: dict[str, Any] | None = Field(None, repr=False)
    labels: dict[str, str] = {}
    expires_at: Annotated[AwareDatetime, Field(strict=False)] | None = None

    def parts(self) -> tuple[Delivery, Secret]:
        if (self.value is None) == (self.data is None):
            raise Invalid("give the secret as either value, a string, or data, an object.")
        kind, variable = self.credential_type, re.sub("[- ]", "_", self.name.upper())
        if kind == "env_vars" or (kind == "api_key" and self.data is not None):
            variables = self._object()
            if not variables or not all(isinstance(value, str) for value in variables.values()):
                raise Invalid(f"the secret of {kind} must be a JSON object of variables, each a string.")
            return Delivery(), Secret(variables=variables)
        if kind.endswith("auth_token"):
            if not isinstance(token := self._object().get("access_token"), str):
                raise Invalid(f"the secret of {kind} must be a JSON object with access_token, a string.")
            return Delivery(f"{variable}_ACCESS_TOKEN"), Secret(token)
        if kind in _DIRECTORIES:
            file = FileDelivery(self.labels.get("path") or f"{_DIRECTORIES[kind]}/{self.name}")
            return Delivery(file=file), self._text()
        return Delivery("GIT_TOKEN" if kind == "git_token" else variable), self._text()

    def _object(self) -> Json:
        with suppress(ValueError):
            if isinstance(found := self.data or from_json(self.value or ""), dict):
                return found
        return {}

    def _text(self) -> Secret:
        match [self.value] if self.data is None else list(self.data.values()):
            case [str(text)]:
                return Secret(text)
        raise Invalid(f"data of {self.credential_type} must have one entry, a string. Or give value.")


def _view(credential: Credential) -> Json:
    guess = "file" if credential.delivery.file else "env_vars" if len(credential.variables) > 1 else "api_key"
    return {
        "id": credential.id.removeprefix("cred-"),
        "name": credential.name,
        "credential_type": credential.kind or guess,
        "labels": credential.labels,
        "created_at": format_time(credential.created_at),
        "expires_at": format_time(credential.expires_at) if credential.expires_at else None,
    }


@router.post("", status_code=201)
async def create_credential(core: CoreDep, caller: CallerDep, body: CredentialBody) -> Json:
    delivery, secret = body.parts()
    expiry = (
        (body.expires_at.timestamp() or -1) if body.expires_at else None
    )  # in the core, 0 means no expiry
    changes = CredentialUpdate(secret, labels=body.labels, expires_at=expiry)
    return _view(await core.credentials.create(caller, body.name, delivery, changes, body.credential_type))


@router.get("")
async def list_credentials(core: CoreDep, caller: CallerDep) -> list[Json]:
    return [_view(credential) for credential in await core.credentials.all(caller)]


@router.get("/{credential}")
async def get_credential(core: CoreDep, caller: CallerDep, credential: str) -> Json:
    return _view(await core.credentials.get(caller, credential))


@router.delete("/{credential}", status_code=204)
async def delete_credential(core: CoreDep, caller: CallerDep, credential: str) -> None:
    await core.credentials.delete(caller, credential)

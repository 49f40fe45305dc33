"""Credential routes. No response contains a secret value."""

import re
from typing import Annotated, Self

from fastapi import Path
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import Timestamp, TimestampInput, make_router
from sandlot.model.credentials import AsHeader, Credential, CredentialUpdate, Delivery, FileDelivery, Secret
from sandlot.model.errors import Invalid

router = make_router("credentials", "/v1/credentials")

CredentialRefParam = Annotated[str, Path(description="The credential's id or name.")]


class CredentialFile(Schema):
    path: str = Field(examples=["~/.netrc"])
    owner: str = Field("", description="By default the sandbox's user.")
    mode: str = Field("0600", description="In octal.")

    def request(self) -> FileDelivery:
        if not re.fullmatch("[0-7]{3,4}", self.mode):
            raise Invalid('file.mode must be octal digits, such as "0600".', field="file.mode")
        return FileDelivery(self.path, self.owner, int(self.mode, 8))


class CredentialHeader(Schema):
    host: str = Field(examples=["api.example.com", "api.example.com:8443"])
    name: str = "Authorization"
    format: str = Field("Bearer {value}", description="`{basic}` stands for username:value in base64.")


class CredentialChanges(Schema):
    """`value` and `variables` are replaced together. `labels` replaces all labels."""

    value: str | None = None
    variables: dict[str, str] | None = Field(None, description="Secret environment variables, by name.")
    username: str | None = Field(None, description="For a registry or a git host. It is not secret.")
    labels: dict[str, str] | None = None
    expires_at: TimestampInput | None = Field(None, description="0 for never.")

    def to_update(self) -> CredentialUpdate:
        given = self.value is not None or self.variables is not None
        return CredentialUpdate(
            Secret(self.value or "", self.variables or {}) if given else None,
            self.username,
            self.labels,
            self.expires_at.timestamp() if self.expires_at else None,
        )


class CredentialBody(CredentialChanges):
    name: str
    variable: str = Field("", description="The environment variable that receives the value.")
    file: CredentialFile | None = None
    header: CredentialHeader | None = Field(
        None, description="An HTTP header that the gateway adds outside the sandbox."
    )

    def delivery(self) -> Delivery:
        header = AsHeader(**self.header.model_dump()) if self.header else None
        return Delivery(self.variable, self.file.request() if self.file else None, header)


class CredentialView(BaseModel):
    id: str
    name: str
    version: int = Field(description="Increases each time the value changes.")
    variables: list[str] = Field(description="The names of the environment variables it sets.")
    file: CredentialFile | None
    header: AsHeader | None
    username: str
    labels: dict[str, str]
    created_at: Timestamp
    updated_at: Timestamp
    expires_at: Timestamp | None

    @classmethod
    def from_record(cls, credential: Credential) -> Self:
        file = credential.delivery.file
        return cls(
            file=file and CredentialFile(path=file.path, owner=file.owner, mode=f"{file.mode:04o}"),
            header=credential.delivery.header,
            **{name: getattr(credential, name) for name in cls.model_fields if hasattr(credential, name)},
        )


@router.post("", status_code=201)
async def create_credential(core: CoreDep, caller: CallerDep, body: CredentialBody) -> CredentialView:
    """Store a credential."""
    return CredentialView.from_record(
        await core.credentials.create(caller, body.name, body.delivery(), body.to_update())
    )


@router.get("")
async def list_credentials(core: CoreDep, caller: CallerDep) -> list[CredentialView]:
    """List credentials, without their values."""
    return [CredentialView.from_record(credential) for credential in await core.credentials.all(caller)]


@router.get("/{credential:path}")
async def get_credential(core: CoreDep, caller: CallerDep, credential: CredentialRefParam) -> CredentialView:
    """Get a credential, without its value."""
    return CredentialView.from_record(await core.credentials.get(caller, credential))


@router.patch("/{credential:path}")
async def update_credential(
    core: CoreDep, caller: CallerDep, credential: CredentialRefParam, body: CredentialChanges
) -> CredentialView:
    """Update a credential, and wait until the running sandboxes that use it have the new value."""
    return CredentialView.from_record(await core.credentials.update(caller, credential, body.to_update()))


@router.delete("/{credential:path}", status_code=204)
async def delete_credential(core: CoreDep, caller: CallerDep, credential: CredentialRefParam) -> None:
    """Delete a credential and remove it from its sandboxes, which keep running."""
    await core.credentials.delete(caller, credential)

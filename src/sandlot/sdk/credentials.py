"""Credentials: secrets that the server keeps, and gives to sandboxes by name. No answer holds a value."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, Required, TypedDict, Unpack

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class FileOptions(TypedDict, total=False):
    path: Required[str]
    owner: str
    mode: str  # in octal, such as 0600


class HeaderOptions(TypedDict, total=False):
    host: Required[str]
    name: str  # by default Authorization
    format: str  # by default `Bearer {value}`


class CredentialChanges(TypedDict, total=False):
    """`value` and `variables` are replaced together."""

    value: str | None
    variables: dict[str, str] | None  # further secrets, by the variable that each goes in
    username: str | None
    labels: dict[str, str] | None
    expires_at: datetime | Literal[0] | None  # 0 for never


class CredentialOptions(CredentialChanges, total=False):
    """How `value` reaches a sandbox. With none of these, it is only a login for a registry or a clone."""

    variable: str | None
    file: FileOptions | None
    header: HeaderOptions | None


class CredentialFile(Schema):
    path: str
    owner: str
    mode: str


class CredentialHeader(Schema):
    host: str
    name: str
    format: str


class Credential(Schema):
    id: str
    name: str
    version: int
    variables: list[str]  # the names of all that it sets
    file: CredentialFile | None
    header: CredentialHeader | None
    username: str
    labels: dict[str, str]
    created_at: datetime
    updated_at: datetime
    expires_at: datetime | None


def with_credential_catalog(options: Mapping[str, Any]) -> dict[str, Any]:
    """With `credentials` under the API's name for it."""
    return {"credential_catalog" if name == "credentials" else name: it for name, it in options.items()}


def _body(fields: Mapping[str, Any]) -> dict[str, Any]:
    end = fields.get("expires_at")
    return {**fields, "expires_at": end.timestamp() if isinstance(end, datetime) else end}


class Credentials(Resource[M]):
    """A credential goes by its name or its id."""

    @sync_or_async
    async def create(self, name: str, **options: Unpack[CredentialOptions]) -> Credential:
        return await self._http.call(Credential, "POST", self._path, json=_body({"name": name, **options}))

    @sync_or_async
    async def get(self, credential: str) -> Credential:
        return await self._http.call(Credential, "GET", self._item_path(credential))

    @sync_or_async
    async def update(self, credential: str, **changes: Unpack[CredentialChanges]) -> Credential:
        """Returns when the running sandboxes that have it have the new value."""
        return await self._http.call(Credential, "PATCH", self._item_path(credential), json=_body(changes))

    @sync_or_async
    async def delete(self, credential: str) -> None:
        await self._http.fetch("DELETE", self._item_path(credential))

    def _item_path(self, credential: str) -> str:
        return f"{self._path}/{path_segment(credential, slashes=True)}"

    @sync_or_async
    async def list(self) -> list[Credential]:
        return await self._http.call(list[Credential], "GET", self._path)

"""Credentials: secrets that the server keeps, and gives to sandboxes by name. No answer holds a value."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, Required, TypedDict, Unpack

from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import segment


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


class CredentialFile(Shape):
    path: str
    owner: str
    mode: str


class CredentialHeader(Shape):
    host: str
    name: str
    format: str


class Credential(Shape):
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


def catalogued(options: Mapping[str, Any]) -> dict[str, Any]:
    """With `credentials` under the API's name for it."""
    return {"credential_catalog" if name == "credentials" else name: it for name, it in options.items()}


def _body(fields: Mapping[str, Any]) -> dict[str, Any]:
    end = fields.get("expires_at")
    return {**fields, "expires_at": end.timestamp() if isinstance(end, datetime) else end}


class Credentials(Part[M]):
    """A credential goes by its name or its id."""

    @twin
    async def create(self, name: str, **options: Unpack[CredentialOptions]) -> Credential:
        return await self._wire.call(Credential, "POST", self._path, json=_body({"name": name, **options}))

    @twin
    async def get(self, credential: str) -> Credential:
        return await self._wire.call(Credential, "GET", self._one(credential))

    @twin
    async def update(self, credential: str, **changes: Unpack[CredentialChanges]) -> Credential:
        """Returns when the running sandboxes that have it have the new value."""
        return await self._wire.call(Credential, "PATCH", self._one(credential), json=_body(changes))

    @twin
    async def delete(self, credential: str) -> None:
        await self._wire.fetch("DELETE", self._one(credential))

    def _one(self, credential: str) -> str:
        return f"{self._path}/{segment(credential, slashes=True)}"

    @twin
    async def list(self) -> list[Credential]:
        return await self._wire.call(list[Credential], "GET", self._path)

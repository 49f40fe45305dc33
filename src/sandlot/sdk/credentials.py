"""Credentials: secrets that the server stores and provides to sandboxes. No response contains a value."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, Required, TypedDict, Unpack

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class FileOptions(TypedDict, total=False):
    """Provides a credential as a file.

    Attributes:
        path: The path in the sandbox, such as `~/.netrc`.
        owner: The file's owner. Default: the sandbox's user.
        mode: The file's mode in octal. Default: `0600`.
    """

    path: Required[str]
    owner: str
    mode: str


class HeaderOptions(TypedDict, total=False):
    """Adds a credential to outgoing requests, so that it never enters the sandbox.

    Attributes:
        host: The host whose requests get the header.
        name: The header's name. Default: `Authorization`.
        format: The header's value. Default: `Bearer {value}`.
    """

    host: Required[str]
    name: str
    format: str


class CredentialChanges(TypedDict, total=False):
    """The changeable fields of a credential. `value` and `variables` are replaced together.

    Attributes:
        value: The secret. Together with `variables`, up to 64 KiB.
        variables: More secrets, by environment variable name.
        username: The user name for a registry or git login. It is not secret.
        labels: Your own metadata, as names and values.
        expires_at: When it expires, or 0 for never.
    """

    value: str | None
    variables: dict[str, str] | None
    username: str | None
    labels: dict[str, str] | None
    expires_at: datetime | Literal[0] | None


class CredentialOptions(CredentialChanges, total=False):
    """Options for a new credential.

    Without `variable`, `file` or `header`, it is only a login for a registry or a clone.

    Attributes:
        variable: Provide `value` in this environment variable.
        file: Provide `value` as a file.
        header: Add `value` to requests as an HTTP header.
    """

    variable: str | None
    file: FileOptions | None
    header: HeaderOptions | None


class CredentialFile(Schema):
    """The file that a credential is provided as.

    Attributes:
        path: The path in the sandbox.
        owner: The file's owner.
        mode: The file's mode, in octal.
    """

    path: str
    owner: str
    mode: str


class CredentialHeader(Schema):
    """The HTTP header that a credential is sent in.

    Attributes:
        host: The host whose requests get the header.
        name: The header's name.
        format: The header's value, with `{value}` in place of the secret.
    """

    host: str
    name: str
    format: str


class Credential(Schema):
    """A stored credential, without its secrets.

    Attributes:
        id: The credential's id.
        name: Its name.
        version: A number that increases when the secrets are replaced.
        variables: The names of all environment variables that it sets.
        file: The file that it is provided as, or None.
        header: The header that it is sent in, or None.
        username: The user name for a login.
        labels: Your own metadata, as names and values.
        created_at: When it was created.
        updated_at: When it was last changed.
        expires_at: When it expires, or None for never.
    """

    id: str
    name: str
    version: int
    variables: list[str]
    file: CredentialFile | None
    header: CredentialHeader | None
    username: str
    labels: dict[str, str]
    created_at: datetime
    updated_at: datetime
    expires_at: datetime | None


def with_credential_catalog(options: Mapping[str, Any]) -> dict[str, Any]:
    """Rename `credentials` to the API's field name, `credential_catalog`."""
    return {"credential_catalog" if name == "credentials" else name: it for name, it in options.items()}


def _body(fields: Mapping[str, Any]) -> dict[str, Any]:
    end = fields.get("expires_at")
    return {**fields, "expires_at": end.timestamp() if isinstance(end, datetime) else end}


class Credentials(Resource[M]):
    """Your stored credentials."""

    @sync_or_async
    async def create(self, name: str, **options: Unpack[CredentialOptions]) -> Credential:
        """Store a credential.

        Args:
            name: A unique name, up to 128 characters.
        """
        return await self._http.call(Credential, "POST", self._path, json=_body({"name": name, **options}))

    @sync_or_async
    async def get(self, credential: str) -> Credential:
        """Get a credential, without its secrets.

        Args:
            credential: The credential's name or id.
        """
        return await self._http.call(Credential, "GET", self._item_path(credential))

    @sync_or_async
    async def update(self, credential: str, **changes: Unpack[CredentialChanges]) -> Credential:
        """Change a credential. Returns when the running sandboxes that use it have the new value.

        Args:
            credential: The credential's name or id.
        """
        return await self._http.call(Credential, "PATCH", self._item_path(credential), json=_body(changes))

    @sync_or_async
    async def delete(self, credential: str) -> None:
        """Delete a credential. Sandboxes that use it lose it and keep running.

        Args:
            credential: The credential's name or id.
        """
        await self._http.fetch("DELETE", self._item_path(credential))

    def _item_path(self, credential: str) -> str:
        return f"{self._path}/{path_segment(credential, slashes=True)}"

    @sync_or_async
    async def list(self) -> list[Credential]:
        """List your credentials, without their secrets."""
        return await self._http.call(list[Credential], "GET", self._path)

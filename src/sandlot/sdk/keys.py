"""API keys. Only the operator manages them."""

from collections.abc import Sequence
from datetime import datetime

from pydantic import Field

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class Identity(Schema):
    """The owner and permissions of an API key.

    Attributes:
        principal: The tenant's name.
        org: The tenant's organization, or empty.
        scopes: What the key may do, such as `read:sandbox`.
        operator: Whether it is the operator's key.
    """

    principal: str
    org: str
    scopes: list[str]
    operator: bool


class Key(Schema):
    """An API key, without its secret.

    Attributes:
        id: The key's id.
        name: A note on what it is for.
        principal: The tenant's name.
        org: The tenant's organization, or empty.
        scopes: What the key may do, such as `read:sandbox`.
        created_at: When it was created.
    """

    id: str
    name: str
    principal: str
    org: str
    scopes: list[str]
    created_at: datetime


class NewKey(Key):
    """A new API key, with its secret.

    Attributes:
        key: The secret key. It cannot be retrieved later.
    """

    key: str = Field(repr=False)


class Keys(Resource[M]):
    """API keys. Operator only."""

    @sync_or_async
    async def create(
        self, principal: str, *, org: str = "", scopes: Sequence[str] | None = None, name: str = ""
    ) -> NewKey:
        """Create a key. Its secret is returned only this once.

        Args:
            principal: The tenant's name.
            org: The tenant's organization, or empty.
            scopes: Any of `read:sandbox`, `write:sandbox`, `exec:sandbox` and `attach:sandbox`. Default: all.
            name: A note on what it is for.
        """
        body = {"principal": principal, "org": org, "scopes": scopes, "name": name}
        return await self._http.call(NewKey, "POST", self._path, json=body)

    @sync_or_async
    async def revoke(self, id: str) -> None:
        """Revoke a key. The tenant's sandboxes and webhooks are kept.

        Args:
            id: The key's id.
        """
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(id)}")

    @sync_or_async
    async def list(self) -> list[Key]:
        """List the keys."""
        return await self._http.call(list[Key], "GET", self._path)

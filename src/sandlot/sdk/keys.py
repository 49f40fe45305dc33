"""API keys. Only the operator manages them."""

from collections.abc import Sequence
from datetime import datetime

from pydantic import Field

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class Identity(Schema):
    principal: str
    org: str
    scopes: list[str]
    operator: bool


class Key(Schema):
    id: str
    name: str
    principal: str
    org: str
    scopes: list[str]
    created_at: datetime


class NewKey(Key):
    key: str = Field(repr=False)


class Keys(Resource[M]):
    @sync_or_async
    async def create(
        self, principal: str, *, org: str = "", scopes: Sequence[str] | None = None, name: str = ""
    ) -> NewKey:
        """The key is shown this once. With no `scopes` it may do all that a tenant may."""
        body = {"principal": principal, "org": org, "scopes": scopes, "name": name}
        return await self._http.call(NewKey, "POST", self._path, json=body)

    @sync_or_async
    async def revoke(self, id: str) -> None:
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(id)}")

    @sync_or_async
    async def list(self) -> list[Key]:
        return await self._http.call(list[Key], "GET", self._path)

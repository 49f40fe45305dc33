"""API keys. Only the operator manages them."""

from collections.abc import Sequence
from datetime import datetime

from pydantic import Field

from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import segment


class Identity(Shape):
    principal: str
    org: str
    scopes: list[str]
    operator: bool


class Key(Shape):
    id: str
    name: str
    principal: str
    org: str
    scopes: list[str]
    created_at: datetime


class NewKey(Key):
    key: str = Field(repr=False)


class Keys(Part[M]):
    @twin
    async def create(
        self, principal: str, *, org: str = "", scopes: Sequence[str] | None = None, name: str = ""
    ) -> NewKey:
        """The key is shown this once. With no `scopes` it may do all that a tenant may."""
        body = {"principal": principal, "org": org, "scopes": scopes, "name": name}
        return await self._wire.call(NewKey, "POST", self._path, json=body)

    @twin
    async def revoke(self, id: str) -> None:
        await self._wire.fetch("DELETE", f"{self._path}/{segment(id)}")

    @twin
    async def list(self) -> list[Key]:
        return await self._wire.call(list[Key], "GET", self._path)

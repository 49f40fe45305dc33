"""Egress policies: a sandbox's own, and the named ones."""

from collections.abc import Sequence
from typing import Literal, TypedDict, Unpack

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async

Action = Literal["allow", "deny"]


class RuleOptions(TypedDict, total=False):
    default: Action | None
    allow: Sequence[str] | None
    deny: Sequence[str] | None
    precedence: Action | None
    dns: Sequence[str] | None


class NetworkOptions(RuleOptions, total=False):
    headers: dict[str, dict[str, str | None]] | None  # by host; a value of None keeps the one that is set


class Rules(Schema):
    default: str
    allow: list[str]
    deny: list[str]
    precedence: str
    dns: list[str]


class NetworkInfo(Rules):
    policy: str | None
    headers: dict[str, dict[str, None]]  # their values are never shown


class Policy(Rules):
    name: str
    label: str
    description: str


class Network(Resource[M]):
    @sync_or_async
    async def get(self) -> NetworkInfo:
        return await self._http.call(NetworkInfo, "GET", self._path)

    @sync_or_async
    async def set(self, *, policy: str | None = None, **rules: Unpack[NetworkOptions]) -> NetworkInfo:
        """Replace it all: what is left out comes from `policy`. Connections that it forbids are cut."""
        return await self._http.call(NetworkInfo, "PUT", self._path, json={"policy": policy, **rules})


class Policies(Resource[M]):
    """Only the operator changes them. A sandbox keeps the copy that it took."""

    @sync_or_async
    async def set(
        self, name: str, *, label: str = "", description: str = "", **rules: Unpack[RuleOptions]
    ) -> Policy:
        body = {"label": label, "description": description, **rules}
        return await self._http.call(Policy, "PUT", f"{self._path}/{path_segment(name)}", json=body)

    @sync_or_async
    async def delete(self, name: str) -> None:
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(name)}")

    @sync_or_async
    async def list(self) -> list[Policy]:
        return await self._http.call(list[Policy], "GET", self._path)

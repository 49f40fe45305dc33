"""Webhooks."""

from collections.abc import Sequence
from datetime import datetime
from typing import TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Owner, Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class WebhookOptions(TypedDict, total=False):
    name: str | None
    types: Sequence[str] | None  # one that ends in * is a prefix
    enabled: bool | None
    max_attempts: int | None
    after: int | None  # go on from this event's id, to replay or to skip


class Delivery(Schema):
    event_id: int
    event_type: str
    status: str
    attempts: int
    attempted_at: datetime
    http_status: int | None
    error: str | None
    next_attempt_at: datetime | None


class Webhook(Schema):
    id: str
    owner: Owner
    url: str
    name: str
    types: list[str]
    sandbox_id: str | None
    enabled: bool
    max_attempts: int
    created_at: datetime
    cursor: int
    delivered: int
    failed: int
    last_delivery: Delivery | None


class WebhookWithSecret(Webhook):
    secret: str = Field(repr=False)


class Webhooks(Resource[M]):
    @sync_or_async
    async def create(
        self, url: str, *, sandbox: str | None = None, **options: Unpack[WebhookOptions]
    ) -> WebhookWithSecret:
        """The secret is shown this once."""
        body = {"url": url, "sandbox": sandbox, **options}
        return await self._http.call(WebhookWithSecret, "POST", self._path, json=body)

    @sync_or_async
    async def get(self, id: str) -> Webhook:
        return await self._http.call(Webhook, "GET", self._item_path(id))

    @sync_or_async
    async def update(self, id: str, *, url: str | None = None, **changes: Unpack[WebhookOptions]) -> Webhook:
        return await self._http.call(Webhook, "PATCH", self._item_path(id), json={"url": url, **changes})

    @sync_or_async
    async def rotate_secret(self, id: str) -> WebhookWithSecret:
        return await self._http.call(WebhookWithSecret, "POST", f"{self._item_path(id)}/rotate-secret")

    @sync_or_async
    async def deliveries(self, id: str) -> list[Delivery]:
        """The latest, newest first."""
        return await self._http.call(list[Delivery], "GET", f"{self._item_path(id)}/deliveries")

    @sync_or_async
    async def delete(self, id: str) -> None:
        await self._http.fetch("DELETE", self._item_path(id))

    def _item_path(self, id: str) -> str:
        return f"{self._path}/{path_segment(id)}"

    @sync_or_async
    async def list(self, *, everyone: bool = False) -> list[Webhook]:
        return await self._http.call(list[Webhook], "GET", self._path, params={"all": everyone})

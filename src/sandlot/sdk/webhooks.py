"""Webhooks."""

from collections.abc import Sequence
from datetime import datetime
from typing import TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.shapes import Owner, Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import segment


class WebhookOptions(TypedDict, total=False):
    name: str | None
    types: Sequence[str] | None  # one that ends in * is a prefix
    enabled: bool | None
    max_attempts: int | None
    after: int | None  # go on from this event's id, to replay or to skip


class Delivery(Shape):
    event_id: int
    event_type: str
    status: str
    attempts: int
    attempted_at: datetime
    http_status: int | None
    error: str | None
    next_attempt_at: datetime | None


class Webhook(Shape):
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


class Webhooks(Part[M]):
    @twin
    async def create(
        self, url: str, *, sandbox: str | None = None, **options: Unpack[WebhookOptions]
    ) -> WebhookWithSecret:
        """The secret is shown this once."""
        body = {"url": url, "sandbox": sandbox, **options}
        return await self._wire.call(WebhookWithSecret, "POST", self._path, json=body)

    @twin
    async def get(self, id: str) -> Webhook:
        return await self._wire.call(Webhook, "GET", self._one(id))

    @twin
    async def update(self, id: str, *, url: str | None = None, **changes: Unpack[WebhookOptions]) -> Webhook:
        return await self._wire.call(Webhook, "PATCH", self._one(id), json={"url": url, **changes})

    @twin
    async def rotate_secret(self, id: str) -> WebhookWithSecret:
        return await self._wire.call(WebhookWithSecret, "POST", f"{self._one(id)}/rotate-secret")

    @twin
    async def deliveries(self, id: str) -> list[Delivery]:
        """The latest, newest first."""
        return await self._wire.call(list[Delivery], "GET", f"{self._one(id)}/deliveries")

    @twin
    async def delete(self, id: str) -> None:
        await self._wire.fetch("DELETE", self._one(id))

    def _one(self, id: str) -> str:
        return f"{self._path}/{segment(id)}"

    @twin
    async def list(self, *, everyone: bool = False) -> list[Webhook]:
        return await self._wire.call(list[Webhook], "GET", self._path, params={"all": everyone})

"""Webhooks."""

from collections.abc import Sequence
from datetime import datetime
from typing import TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Owner, Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class WebhookOptions(TypedDict, total=False):
    """Options for a webhook.

    Attributes:
        name: A note on what it is for.
        types: The event types to send. A type that ends in `*` is a prefix. Default: all.
        enabled: Whether to send events. A disabled webhook catches up when enabled. Default: True.
        max_attempts: Delivery attempts per event, up to 1,000. Default: 20.
        after: Continue after this event id, to replay or skip events. Default: start now.
    """

    name: str | None
    types: Sequence[str] | None
    enabled: bool | None
    max_attempts: int | None
    after: int | None


class Delivery(Schema):
    """The delivery of one event to a webhook.

    Attributes:
        event_id: The event's id.
        event_type: The event's type.
        status: `delivered`, `retrying` or `failed`.
        attempts: The number of attempts so far.
        attempted_at: When the last attempt was made.
        http_status: The receiver's HTTP status, or None if it did not respond.
        error: Why the last attempt failed, or None.
        next_attempt_at: When the next attempt is due, or None.
    """

    event_id: int
    event_type: str
    status: str
    attempts: int
    attempted_at: datetime
    http_status: int | None
    error: str | None
    next_attempt_at: datetime | None


class Webhook(Schema):
    """A URL that receives events.

    Attributes:
        id: The webhook's id.
        owner: The tenant that owns it.
        url: The receiver's URL.
        name: A note on what it is for.
        types: The event types and prefixes that it receives.
        sandbox_id: The only sandbox whose events it receives, or None.
        enabled: Whether events are sent.
        max_attempts: Delivery attempts per event.
        created_at: When it was created.
        cursor: The id of the last event that was handled.
        delivered: How many events were delivered.
        failed: How many events could not be delivered.
        last_delivery: The latest delivery, or None.
    """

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
    """A webhook with its signing secret.

    Attributes:
        secret: The secret that signs deliveries. It cannot be retrieved later.
    """

    secret: str = Field(repr=False)


class Webhooks(Resource[M]):
    """Your webhooks."""

    @sync_or_async
    async def create(
        self, url: str, *, sandbox: str | None = None, **options: Unpack[WebhookOptions]
    ) -> WebhookWithSecret:
        """Create a webhook. Its secret is returned only this once.

        Args:
            url: The receiver's HTTP or HTTPS URL, without a user or password.
            sandbox: Send only this sandbox's events, by name or id.
        """
        body = {"url": url, "sandbox": sandbox, **options}
        return await self._http.call(WebhookWithSecret, "POST", self._path, json=body)

    @sync_or_async
    async def get(self, id: str) -> Webhook:
        """Get a webhook.

        Args:
            id: The webhook's id.
        """
        return await self._http.call(Webhook, "GET", self._item_path(id))

    @sync_or_async
    async def update(self, id: str, *, url: str | None = None, **changes: Unpack[WebhookOptions]) -> Webhook:
        """Change a webhook. An event that is waiting for a retry is sent immediately.

        Args:
            id: The webhook's id.
            url: The receiver's HTTP or HTTPS URL, without a user or password.
        """
        return await self._http.call(Webhook, "PATCH", self._item_path(id), json={"url": url, **changes})

    @sync_or_async
    async def rotate_secret(self, id: str) -> WebhookWithSecret:
        """Replace the signing secret. The old one is no longer used.

        Args:
            id: The webhook's id.
        """
        return await self._http.call(WebhookWithSecret, "POST", f"{self._item_path(id)}/rotate-secret")

    @sync_or_async
    async def deliveries(self, id: str) -> list[Delivery]:
        """List the last 50 deliveries and any pending retry, newest first.

        Args:
            id: The webhook's id.
        """
        return await self._http.call(list[Delivery], "GET", f"{self._item_path(id)}/deliveries")

    @sync_or_async
    async def delete(self, id: str) -> None:
        """Delete a webhook.

        Args:
            id: The webhook's id.
        """
        await self._http.fetch("DELETE", self._item_path(id))

    def _item_path(self, id: str) -> str:
        return f"{self._path}/{path_segment(id)}"

    @sync_or_async
    async def list(self, *, everyone: bool = False) -> list[Webhook]:
        """List your webhooks.

        Args:
            everyone: List those of all tenants. Operator only.
        """
        return await self._http.call(list[Webhook], "GET", self._path, params={"all": everyone})

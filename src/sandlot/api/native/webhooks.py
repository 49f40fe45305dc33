"""Webhook routes. Messages are signed according to the Standard Webhooks specification."""

import base64
import hmac
from typing import Annotated, Self

from fastapi import Query
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.native.events import EventView
from sandlot.api.native.formats import SandboxId, Timestamp, make_router, parse_ref
from sandlot.core.webhooks.service import Message, register_format
from sandlot.model.events import Event
from sandlot.model.identity import Owner
from sandlot.model.webhooks import (
    SECRET_PREFIX,
    DeliveryProgress,
    Outcome,
    Webhook,
    WebhookUpdate,
    new_secret,
)

FORMAT = "native"

router = make_router("webhooks", "/v1/webhooks")


def sign(secret: str, id: str, timestamp: int, body: bytes) -> str:
    key = base64.b64decode(secret.removeprefix(SECRET_PREFIX))
    digest = hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def build_message(hook: Webhook, event: Event, secret: str, now: float) -> Message:
    id, body = f"{hook.id}-{event.id}", EventView.from_record(event).model_dump_json().encode()
    headers = {
        "content-type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(int(now)),
        "webhook-signature": sign(secret, id, int(now), body),
    }
    return Message(headers, body)


register_format(FORMAT, build_message)


class WebhookChanges(Schema):
    url: str | None = None
    name: str | None = None
    types: list[str] | None = Field(
        None, description="Event types; default all. A trailing * matches a prefix."
    )
    enabled: bool | None = None
    max_attempts: Integer | None = None
    after: Integer | None = Field(None, description="Continue after this event id, to replay or skip events.")

    def to_update(self, secret: str | None = None) -> WebhookUpdate:
        types = None if self.types is None else tuple(self.types)
        return WebhookUpdate(self.url, secret, self.name, types, self.enabled, self.max_attempts, self.after)


class WebhookBody(WebhookChanges):
    url: str
    sandbox: str = Field("", description="Only the events of the sandbox with this id or name.")


class DeliveryView(BaseModel, from_attributes=True):
    event_id: int
    event_type: str
    status: Outcome
    attempts: int
    attempted_at: Timestamp
    http_status: int | None
    error: str | None
    next_attempt_at: Timestamp | None


class WebhookView(BaseModel):
    id: str
    owner: Owner
    url: str
    name: str
    types: list[str]
    sandbox_id: SandboxId | None
    enabled: bool
    max_attempts: int
    created_at: Timestamp
    cursor: int = Field(description="All events up to this id have been processed.")
    delivered: int
    failed: int = Field(description="The number of events whose delivery was abandoned.")
    last_delivery: DeliveryView | None

    @classmethod
    def from_record(cls, hook: Webhook, progress: DeliveryProgress, **more: str) -> Self:
        return cls(
            **{name: getattr(hook, name) for name in cls.model_fields if hasattr(hook, name)},
            cursor=progress.cursor,
            delivered=progress.delivered,
            failed=progress.failed,
            last_delivery=next(iter(_deliveries(progress)), None),
            **more,
        )


class WebhookWithSecret(WebhookView):
    secret: str = Field(description="The signing secret. It is returned only once.")


def _deliveries(progress: DeliveryProgress) -> list[DeliveryView]:
    return [DeliveryView.model_validate(each) for each in (progress.retrying, *progress.recent) if each]


@router.post("", status_code=201)
async def create_webhook(core: CoreDep, caller: CallerDep, body: WebhookBody) -> WebhookWithSecret:
    """Create a webhook and return its signing secret."""
    secret, sandbox = new_secret(), parse_ref(body.sandbox) if body.sandbox else None
    hook_status = await core.webhooks.create(caller, FORMAT, body.to_update(secret), sandbox)
    return WebhookWithSecret.from_record(*hook_status, secret=secret)


@router.get("")
async def list_webhooks(
    core: CoreDep,
    caller: CallerDep,
    everyone: Annotated[bool, Query(alias="all", description="Include all tenants. Operator only.")] = False,
) -> list[WebhookView]:
    """List webhooks."""
    return [
        WebhookView.from_record(*hook_status) for hook_status in core.webhooks.all(caller, everyone=everyone)
    ]


@router.get("/{webhook_id}")
async def get_webhook(core: CoreDep, caller: CallerDep, webhook_id: str) -> WebhookView:
    """Get a webhook and its delivery status."""
    return WebhookView.from_record(*core.webhooks.get(caller, webhook_id))


@router.patch("/{webhook_id}")
async def update_webhook(
    core: CoreDep, caller: CallerDep, webhook_id: str, body: WebhookChanges
) -> WebhookView:
    """Update a webhook. A pending retry is attempted immediately."""
    return WebhookView.from_record(*await core.webhooks.update(caller, webhook_id, body.to_update()))


@router.delete("/{webhook_id}", status_code=204)
async def delete_webhook(core: CoreDep, caller: CallerDep, webhook_id: str) -> None:
    """Delete a webhook."""
    await core.webhooks.delete(caller, webhook_id)


@router.post("/{webhook_id}/rotate-secret")
async def rotate_webhook_secret(core: CoreDep, caller: CallerDep, webhook_id: str) -> WebhookWithSecret:
    """Replace a webhook's signing secret. The old secret is no longer used."""
    secret = new_secret()
    hook_status = await core.webhooks.update(caller, webhook_id, WebhookUpdate(secret=secret))
    return WebhookWithSecret.from_record(*hook_status, secret=secret)


@router.get("/{webhook_id}/deliveries")
async def list_deliveries(core: CoreDep, caller: CallerDep, webhook_id: str) -> list[DeliveryView]:
    """List a webhook's recent deliveries, newest first."""
    return _deliveries(core.webhooks.get(caller, webhook_id)[1])

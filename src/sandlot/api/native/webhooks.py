"""Webhooks. Their messages are signed as the Standard Webhooks specification has it."""

import base64
import hmac
from typing import Annotated, Self

from fastapi import Query
from pydantic import BaseModel, Field

from sandlot.api.native.events import EventView
from sandlot.api.native.wire import SandboxId, Time, read_ref, routes
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape, Whole
from sandlot.core.hooks.courier import FORMATS
from sandlot.core.hooks.webhooks import SECRET_PREFIX, Wishes, new_secret
from sandlot.model.events import Event
from sandlot.model.identity import Owner
from sandlot.model.webhooks import Outcome, Progress, Webhook
from sandlot.outbound.http import Message

FORMAT = "native"

router = routes("webhooks", "/v1/webhooks")


def sign(secret: str, id: str, timestamp: int, body: bytes) -> str:
    key = base64.b64decode(secret.removeprefix(SECRET_PREFIX))
    digest = hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def message(hook: Webhook, event: Event, secret: str, now: float) -> Message:
    id, body = f"{hook.id}-{event.id}", EventView.of(event).model_dump_json().encode()
    headers = {
        "content-type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(int(now)),
        "webhook-signature": sign(secret, id, int(now), body),
    }
    return Message(headers, body)


FORMATS[FORMAT] = message


class WebhookChanges(Shape):
    url: str | None = None
    name: str | None = None
    types: list[str] | None = Field(None, description="One that ends in * is a prefix. None means all.")
    enabled: bool | None = None
    max_attempts: Whole | None = None
    after: Whole | None = Field(None, description="Go on from this event's id, to replay or to skip.")

    def wishes(self, secret: str | None = None) -> Wishes:
        types = None if self.types is None else tuple(self.types)
        return Wishes(self.url, secret, self.name, types, self.enabled, self.max_attempts, self.after)


class WebhookBody(WebhookChanges):
    url: str
    sandbox: str = Field("", description="Only the events of the sandbox with this id or name.")


class DeliveryView(BaseModel, from_attributes=True):
    event_id: int
    event_type: str
    status: Outcome
    attempts: int
    attempted_at: Time
    http_status: int | None
    error: str | None
    next_attempt_at: Time | None


class WebhookView(BaseModel):
    id: str
    owner: Owner
    url: str
    name: str
    types: list[str]
    sandbox_id: SandboxId | None
    enabled: bool
    max_attempts: int
    created_at: Time
    cursor: int = Field(description="Every event up to this id has been dealt with.")
    delivered: int
    failed: int = Field(description="Events that were given up on.")
    last_delivery: DeliveryView | None

    @classmethod
    def of(cls, hook: Webhook, progress: Progress, **more: str) -> Self:
        return cls(
            **{name: getattr(hook, name) for name in cls.model_fields if hasattr(hook, name)},
            cursor=progress.cursor,
            delivered=progress.delivered,
            failed=progress.failed,
            last_delivery=next(iter(_deliveries(progress)), None),
            **more,
        )


class WebhookWithSecret(WebhookView):
    secret: str = Field(description="Shown this once.")


def _deliveries(progress: Progress) -> list[DeliveryView]:
    return [DeliveryView.model_validate(each) for each in (progress.retrying, *progress.recent) if each]


@router.post("", status_code=201)
async def create_webhook(core: TheCore, caller: TheCaller, body: WebhookBody) -> WebhookWithSecret:
    secret, sandbox = new_secret(), read_ref(body.sandbox) if body.sandbox else None
    standing = await core.webhooks.create(caller, FORMAT, body.wishes(secret), sandbox)
    return WebhookWithSecret.of(*standing, secret=secret)


@router.get("")
async def list_webhooks(
    core: TheCore,
    caller: TheCaller,
    everyone: Annotated[bool, Query(alias="all", description="Every tenant's. For the operator.")] = False,
) -> list[WebhookView]:
    return [WebhookView.of(*standing) for standing in core.webhooks.all(caller, everyone=everyone)]


@router.get("/{webhook_id}")
async def get_webhook(core: TheCore, caller: TheCaller, webhook_id: str) -> WebhookView:
    return WebhookView.of(*core.webhooks.get(caller, webhook_id))


@router.patch("/{webhook_id}")
async def update_webhook(
    core: TheCore, caller: TheCaller, webhook_id: str, body: WebhookChanges
) -> WebhookView:
    """An event that waits for its next attempt gets it at once."""
    return WebhookView.of(*await core.webhooks.update(caller, webhook_id, body.wishes()))


@router.delete("/{webhook_id}", status_code=204)
async def delete_webhook(core: TheCore, caller: TheCaller, webhook_id: str) -> None:
    await core.webhooks.delete(caller, webhook_id)


@router.post("/{webhook_id}/rotate-secret")
async def rotate_webhook_secret(core: TheCore, caller: TheCaller, webhook_id: str) -> WebhookWithSecret:
    """The old secret signs nothing more."""
    secret = new_secret()
    standing = await core.webhooks.update(caller, webhook_id, Wishes(secret=secret))
    return WebhookWithSecret.of(*standing, secret=secret)


@router.get("/{webhook_id}/deliveries")
async def list_deliveries(core: TheCore, caller: TheCaller, webhook_id: str) -> list[DeliveryView]:
    """The latest, newest first."""
    return _deliveries(core.webhooks.get(caller, webhook_id)[1])

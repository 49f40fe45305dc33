"""Webhooks and their delivery state. Stored as JSON."""

import base64
import secrets
from dataclasses import dataclass, field
from enum import StrEnum
from uuid import UUID

from sandlot.model.identity import Owner

SECRET_PREFIX = "whsec_"


@dataclass(frozen=True, slots=True)
class SandboxBinding:
    """Options of a webhook that is created with a sandbox, and deleted after that sandbox's last event."""

    watch_dir: str = ""  # changes under it become events
    inbox_port: int = 0  # where code in the sandbox can publish events of its own


@dataclass(frozen=True, slots=True)
class Webhook:
    id: str
    owner: Owner
    format: str  # the API whose payload format and signature it uses
    created_at: float
    url: str = ""
    sealed_secret: str = ""
    name: str = ""
    types: tuple[str, ...] = ()  # as in an EventQuery
    sandbox_id: UUID | None = None
    enabled: bool = True
    max_attempts: int = 20
    bound: SandboxBinding | None = None


class Outcome(StrEnum):
    DELIVERED = "delivered"
    RETRYING = "retrying"
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class Delivery:
    """The delivery status of one event, as of the latest attempt."""

    event_id: int
    event_type: str
    status: Outcome
    attempts: int
    attempted_at: float
    http_status: int | None = None
    error: str | None = None
    next_attempt_at: float | None = None


@dataclass(frozen=True, slots=True)
class DeliveryProgress:
    cursor: int  # all events up to this id have been processed
    delivered: int = 0
    failed: int = 0
    retrying: Delivery | None = None
    recent: tuple[Delivery, ...] = ()  # finished deliveries, newest first


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


@dataclass(frozen=True, slots=True)
class WebhookUpdate:
    """Changes to a webhook. A field of None is left unchanged, or takes its default in a new webhook."""

    url: str | None = None
    secret: str | None = field(default=None, repr=False)
    name: str | None = None
    types: tuple[str, ...] | None = None
    enabled: bool | None = None
    max_attempts: int | None = None
    after: int | None = None  # continue after this event id: an earlier id replays, a later id skips

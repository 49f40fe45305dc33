"""A webhook: where a tenant's events are sent, and how that has gone. The store keeps these as JSON."""

import base64
import secrets
from dataclasses import dataclass, field
from enum import StrEnum
from uuid import UUID

from sandlot.model.identity import Owner

SECRET_PREFIX = "whsec_"


@dataclass(frozen=True, slots=True)
class SandboxBinding:
    """Of a webhook that was made with its sandbox, and goes after the sandbox's last event."""

    watch_dir: str = ""  # changes under it become events
    inbox_port: int = 0  # where code in the sandbox can publish events of its own


@dataclass(frozen=True, slots=True)
class Webhook:
    id: str
    owner: Owner
    format: str  # the API whose shape and signature its messages have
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
    """One event's, as of its latest attempt."""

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
    cursor: int  # every event up to this one has been dealt with
    delivered: int = 0
    failed: int = 0
    retrying: Delivery | None = None
    recent: tuple[Delivery, ...] = ()  # that have ended, newest first


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


@dataclass(frozen=True, slots=True)
class WebhookUpdate:
    """None leaves a thing as it is, or for a new webhook at its default."""

    url: str | None = None
    secret: str | None = field(default=None, repr=False)
    name: str | None = None
    types: tuple[str, ...] | None = None
    enabled: bool | None = None
    max_attempts: int | None = None
    after: int | None = None  # go on from this event: an earlier one to replay, a later one to skip

"""A sandbox's timers, as pure functions: idle timeout, TTL, hard TTL and retention."""

from dataclasses import replace
from enum import Enum, auto

from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.sandbox import Sandbox, State, Tier, Timers, retention_deadline

_MAX_RETENTION = 100 * 366 * 86400


class ExpiryAction(Enum):
    """What to do when a timer expires. If several are due, the first in this list wins."""

    DELETE = auto()
    STOP = auto()
    PAUSE = auto()
    HIBERNATE = auto()


def check_timers(timers: Timers, tier: Tier) -> None:
    validation.check_seconds("auto_stop_minutes", timers.idle_seconds)
    if 0 < timers.idle_seconds < 0.5:
        raise Invalid("auto_stop_minutes must be 0, or at least half a second.", field="auto_stop_minutes")
    validation.check_seconds("ttl_seconds", timers.ttl_seconds)
    validation.check_seconds(
        "auto_delete_hours" if timers.grace_seconds else "hard_ttl_seconds", timers.hard_ttl_seconds
    )
    if tier is Tier.PERSISTENT and timers.hard_ttl_seconds:
        raise Invalid(
            "a persistent sandbox is never deleted by a timer. Leave out hard_ttl_seconds.",
            field="hard_ttl_seconds",
        )
    validation.check_range("the paused retention, in seconds,", timers.retention_seconds, 0, _MAX_RETENTION)
    if tier is Tier.PERSISTENT and timers.retention_seconds:
        raise Invalid("a persistent sandbox is never deleted by a timer, so it takes no paused retention.")
    if 0 < timers.hard_ttl_seconds < timers.ttl_seconds:
        raise Invalid(
            "ttl_seconds must not be longer than hard_ttl_seconds.",
            field="ttl_seconds",
            other_fields=["hard_ttl_seconds"],
        )


def reset_ttl(timers: Timers, now: float) -> Timers:
    return replace(timers, soft_deadline=now + timers.ttl_seconds if timers.ttl_seconds else None)


def reset_hard_ttl(timers: Timers, now: float) -> Timers:
    return replace(timers, hard_deadline=now + timers.hard_ttl_seconds if timers.hard_ttl_seconds else None)


def reset_retention(timers: Timers, now: float) -> Timers:
    return replace(
        timers, retention_deadline=now + timers.retention_seconds if timers.retention_seconds else None
    )


def reset_ttls(timers: Timers, now: float) -> Timers:
    return reset_hard_ttl(reset_ttl(timers, now), now)


def on_wake(timers: Timers, now: float) -> Timers:
    """Reset an expired TTL, or the sandbox would be paused again as soon as it resumes.

    Also reset a hard TTL that was cleared during a pause or stop, or the sandbox would never expire.
    """
    if timers.soft_deadline is not None and timers.soft_deadline <= now:
        timers = reset_ttl(timers, now)
    return reset_hard_ttl(timers, now) if timers.hard_deadline is None else timers


def expiry_times(sandbox: Sandbox, saved_at: float | None = None) -> dict[ExpiryAction, float]:
    """When each timer that applies in the sandbox's state will expire, unless it is changed.

    `saved_at` is for a record that is about to be saved.
    """
    timers = sandbox.clocks
    times = {}
    if sandbox.state is State.DELETING:  # retry a delete that failed partway
        return {ExpiryAction.DELETE: (saved_at or sandbox.updated_at) + 30}
    if timers.hard_deadline is not None:
        times[ExpiryAction.DELETE] = timers.hard_deadline + timers.grace_seconds
    options = sandbox.spec.startup.main_options
    if sandbox.state is State.STOPPED and options and options.auto_remove:
        times[ExpiryAction.DELETE] = sandbox.stopped_at or sandbox.created_at
    if (retained := retention_deadline(sandbox)) is not None:
        times[ExpiryAction.DELETE] = min(retained, times.get(ExpiryAction.DELETE, retained))
    if sandbox.state is State.RUNNING:
        if timers.idle_seconds:
            times[ExpiryAction.STOP] = max(
                sandbox.active_at + timers.idle_seconds, timers.keepalive_until or 0
            )
        if timers.soft_deadline is not None:
            times[ExpiryAction.PAUSE] = timers.soft_deadline
    if sandbox.state is State.PAUSED and sandbox.hibernate_at is not None:
        times[ExpiryAction.HIBERNATE] = sandbox.hibernate_at
    return times


def due_action(sandbox: Sandbox, now: float) -> ExpiryAction | None:
    times = expiry_times(sandbox)
    return next((expiry for expiry in ExpiryAction if expiry in times and times[expiry] <= now), None)

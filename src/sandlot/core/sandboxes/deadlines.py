"""The clocks, as pure functions: the idle limit, the soft and hard deadlines, and the retention."""

from dataclasses import replace
from enum import Enum, auto

from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.sandbox import Sandbox, State, Tier, Timers, retention_deadline

_MAX_RETENTION = 100 * 366 * 86400


class ExpiryAction(Enum):
    """When several have come, the first here wins."""

    DELETE = auto()
    STOP = auto()
    PAUSE = auto()
    HIBERNATE = auto()


def check_timers(clocks: Timers, tier: Tier) -> None:
    validation.check_seconds("auto_stop_minutes", clocks.idle_seconds)
    if 0 < clocks.idle_seconds < 0.5:
        raise Invalid("auto_stop_minutes must be 0, or at least half a second.", field="auto_stop_minutes")
    validation.check_seconds("ttl_seconds", clocks.ttl_seconds)
    validation.check_seconds(
        "auto_delete_hours" if clocks.grace_seconds else "hard_ttl_seconds", clocks.hard_ttl_seconds
    )
    if tier is Tier.PERSISTENT and clocks.hard_ttl_seconds:
        raise Invalid(
            "a persistent sandbox is never deleted by a clock. Leave out hard_ttl_seconds.",
            field="hard_ttl_seconds",
        )
    validation.check_range("the paused retention, in seconds,", clocks.retention_seconds, 0, _MAX_RETENTION)
    if tier is Tier.PERSISTENT and clocks.retention_seconds:
        raise Invalid("a persistent sandbox is never deleted by a clock, so it takes no paused retention.")
    if 0 < clocks.hard_ttl_seconds < clocks.ttl_seconds:
        raise Invalid(
            "ttl_seconds must not be longer than hard_ttl_seconds.",
            field="ttl_seconds",
            other_fields=["hard_ttl_seconds"],
        )


def reset_ttl(clocks: Timers, now: float) -> Timers:
    return replace(clocks, soft_deadline=now + clocks.ttl_seconds if clocks.ttl_seconds else None)


def reset_hard_ttl(clocks: Timers, now: float) -> Timers:
    return replace(clocks, hard_deadline=now + clocks.hard_ttl_seconds if clocks.hard_ttl_seconds else None)


def reset_retention(clocks: Timers, now: float) -> Timers:
    return replace(
        clocks, retention_deadline=now + clocks.retention_seconds if clocks.retention_seconds else None
    )


def reset_ttls(clocks: Timers, now: float) -> Timers:
    return reset_hard_ttl(reset_ttl(clocks, now), now)


def on_wake(clocks: Timers, now: float) -> Timers:
    """A soft deadline that has passed starts again, or the sandbox would be paused as it woke.

    So does a hard one that was lifted while it rested, or it would never expire.
    """
    if clocks.soft_deadline is not None and clocks.soft_deadline <= now:
        clocks = reset_ttl(clocks, now)
    return reset_hard_ttl(clocks, now) if clocks.hard_deadline is None else clocks


def expiry_times(sandbox: Sandbox, saved_at: float | None = None) -> dict[ExpiryAction, float]:
    """When each clock that runs in the sandbox's state will expire, if nothing moves it.

    `saved_at` is for a record that is about to be saved.
    """
    clocks = sandbox.clocks
    times = {}
    if sandbox.state is State.DELETING:  # one that failed half way is tried again
        return {ExpiryAction.DELETE: (saved_at or sandbox.updated_at) + 30}
    if clocks.hard_deadline is not None:
        times[ExpiryAction.DELETE] = clocks.hard_deadline + clocks.grace_seconds
    options = sandbox.spec.startup.main_options
    if sandbox.state is State.STOPPED and options and options.auto_remove:
        times[ExpiryAction.DELETE] = sandbox.stopped_at or sandbox.created_at
    if (retained := retention_deadline(sandbox)) is not None:
        times[ExpiryAction.DELETE] = min(retained, times.get(ExpiryAction.DELETE, retained))
    if sandbox.state is State.RUNNING:
        if clocks.idle_seconds:
            times[ExpiryAction.STOP] = max(
                sandbox.active_at + clocks.idle_seconds, clocks.keepalive_until or 0
            )
        if clocks.soft_deadline is not None:
            times[ExpiryAction.PAUSE] = clocks.soft_deadline
    if sandbox.state is State.PAUSED and sandbox.hibernate_at is not None:
        times[ExpiryAction.HIBERNATE] = sandbox.hibernate_at
    return times


def due_action(sandbox: Sandbox, now: float) -> ExpiryAction | None:
    times = expiry_times(sandbox)
    return next((expiry for expiry in ExpiryAction if expiry in times and times[expiry] <= now), None)

"""The clocks, as pure functions: the idle limit, the soft and hard deadlines, and the retention."""

from dataclasses import replace
from enum import Enum, auto

from sandlot.core import rules
from sandlot.model.errors import Invalid
from sandlot.model.sandbox import Clocks, Sandbox, State, Tier

_MAX_RETENTION = 100 * 366 * 86400


class Expiry(Enum):
    """When several have come, the first here wins."""

    DELETE = auto()
    STOP = auto()
    PAUSE = auto()
    HIBERNATE = auto()


def check(clocks: Clocks, tier: Tier) -> None:
    rules.seconds("auto_stop_minutes", clocks.idle_seconds)
    if 0 < clocks.idle_seconds < 0.5:
        raise Invalid("auto_stop_minutes must be 0, or at least half a second.", field="auto_stop_minutes")
    rules.seconds("ttl_seconds", clocks.ttl_seconds)
    rules.seconds(
        "auto_delete_hours" if clocks.grace_seconds else "hard_ttl_seconds", clocks.hard_ttl_seconds
    )
    if tier is Tier.PERSISTENT and clocks.hard_ttl_seconds:
        raise Invalid(
            "a persistent sandbox is never deleted by a clock. Leave out hard_ttl_seconds.",
            field="hard_ttl_seconds",
        )
    rules.between("the paused retention, in seconds,", clocks.retention_seconds, 0, _MAX_RETENTION)
    if tier is Tier.PERSISTENT and clocks.retention_seconds:
        raise Invalid("a persistent sandbox is never deleted by a clock, so it takes no paused retention.")
    if 0 < clocks.hard_ttl_seconds < clocks.ttl_seconds:
        raise Invalid(
            "ttl_seconds must not be longer than hard_ttl_seconds.",
            field="ttl_seconds",
            other_fields=["hard_ttl_seconds"],
        )


def restart_soft(clocks: Clocks, now: float) -> Clocks:
    return replace(clocks, soft_deadline=now + clocks.ttl_seconds if clocks.ttl_seconds else None)


def restart_hard(clocks: Clocks, now: float) -> Clocks:
    return replace(clocks, hard_deadline=now + clocks.hard_ttl_seconds if clocks.hard_ttl_seconds else None)


def restart_retention(clocks: Clocks, now: float) -> Clocks:
    return replace(
        clocks, retention_deadline=now + clocks.retention_seconds if clocks.retention_seconds else None
    )


def retention_deadline(sandbox: Sandbox) -> float | None:
    """None unless the sandbox is paused or stopped."""
    return sandbox.clocks.retention_deadline if sandbox.state in (State.PAUSED, State.STOPPED) else None


def restart(clocks: Clocks, now: float) -> Clocks:
    return restart_hard(restart_soft(clocks, now), now)


def on_wake(clocks: Clocks, now: float) -> Clocks:
    """A soft deadline that has passed starts again, or the sandbox would be paused as it woke.

    So does a hard one that was lifted while it rested, or it would never expire.
    """
    if clocks.soft_deadline is not None and clocks.soft_deadline <= now:
        clocks = restart_soft(clocks, now)
    return restart_hard(clocks, now) if clocks.hard_deadline is None else clocks


def schedule(sandbox: Sandbox, saved_at: float | None = None) -> dict[Expiry, float]:
    """When each clock that runs in the sandbox's state will expire, if nothing moves it.

    `saved_at` is for a record that is about to be saved.
    """
    clocks = sandbox.clocks
    times = {}
    if sandbox.state is State.DELETING:  # one that failed half way is tried again
        return {Expiry.DELETE: (saved_at or sandbox.updated_at) + 30}
    if clocks.hard_deadline is not None:
        times[Expiry.DELETE] = clocks.hard_deadline + clocks.grace_seconds
    options = sandbox.spec.startup.main_options
    if sandbox.state is State.STOPPED and options and options.auto_remove:
        times[Expiry.DELETE] = sandbox.stopped_at or sandbox.created_at
    if (retained := retention_deadline(sandbox)) is not None:
        times[Expiry.DELETE] = min(retained, times.get(Expiry.DELETE, retained))
    if sandbox.state is State.RUNNING:
        if clocks.idle_seconds:
            times[Expiry.STOP] = max(sandbox.active_at + clocks.idle_seconds, clocks.keepalive_until or 0)
        if clocks.soft_deadline is not None:
            times[Expiry.PAUSE] = clocks.soft_deadline
    if sandbox.state is State.PAUSED and sandbox.hibernate_at is not None:
        times[Expiry.HIBERNATE] = sandbox.hibernate_at
    return times


def expired(sandbox: Sandbox, now: float) -> Expiry | None:
    times = schedule(sandbox)
    return next((expiry for expiry in Expiry if expiry in times and times[expiry] <= now), None)

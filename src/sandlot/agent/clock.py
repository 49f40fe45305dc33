"""The clock for command timeouts. Unlike the monotonic clock, it stops while the sandbox is paused."""

from __future__ import annotations

from time import monotonic

from sandlot.agent import loop

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler

restarted = loop.Condition()

_holders: set[object] = set()
_stopped_at = _paused_seconds = 0.0


def now() -> float:
    return (_stopped_at if _holders else monotonic()) - _paused_seconds


def to_monotonic(when: float | None) -> float | None:
    """Convert to monotonic time. Return None while the clock is stopped: wait for `restarted`."""
    return None if when is None or _holders else when + _paused_seconds


def stop(holder: object) -> None:
    global _stopped_at
    if not _holders:
        _stopped_at = monotonic()
    _holders.add(holder)


def start(holder: object) -> None:
    global _paused_seconds
    if _holders == {holder}:
        _paused_seconds += monotonic() - _stopped_at
        restarted.notify()
    _holders.discard(holder)


async def _stop_for_call(call: Call) -> None:
    """Stop the clock for this call. The server ends it after freezing, so the agent sees that on thaw."""
    stop(call)
    try:
        await call.send_note({})
        await call.receive()
    finally:
        start(call)


HANDLERS: dict[str, Handler] = {"stop_clock": _stop_for_call}

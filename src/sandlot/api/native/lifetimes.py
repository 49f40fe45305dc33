"""Moving a sandbox's clocks."""

from typing import Literal

from pydantic import Field

from sandlot.api.native.orders import GRACE, IDLE_MINUTES, only_one
from sandlot.api.native.views import SandboxView
from sandlot.api.native.wire import Moment, TheSandbox, routes
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Number, Shape
from sandlot.core.lifetimes.sandboxes import Changes
from sandlot.model.errors import Invalid
from sandlot.model.sandbox import Tier

router = routes("lifetimes", "/v1/sandboxes/{id}")


class RefreshBody(Shape):
    duration_seconds: Number | None = Field(None, description="For the soft deadline, this once.")


@router.post("/refresh")
async def refresh(core: TheCore, caller: TheCaller, ref: TheSandbox, body: RefreshBody) -> SandboxView:
    """Restart both deadlines at their lengths. A sandbox that its soft deadline paused is resumed."""
    return SandboxView.of(core, await core.sandboxes.refresh(caller, ref, body.duration_seconds))


class TimeoutBody(Shape):
    timeout_seconds: Number
    action: Literal["pause", "delete"] | None = Field(
        None, description="By default, pause if it has a soft deadline or is persistent, and else delete."
    )


@router.post("/timeout")
async def set_timeout(core: TheCore, caller: TheCaller, ref: TheSandbox, body: TimeoutBody) -> SandboxView:
    """Put a deadline this far from now, whether that is sooner or later than it was."""
    sandbox = await core.sandboxes.set_timeout(caller, ref, body.timeout_seconds, body.action)
    return SandboxView.of(core, sandbox)


class KeepaliveBody(Shape):
    until: Moment | None = None
    duration_seconds: Number | None = None


@router.post("/keepalive")
async def keep_alive(core: TheCore, caller: TheCaller, ref: TheSandbox, body: KeepaliveBody) -> SandboxView:
    """Hold off the idle stop: by default for 15 minutes, and for no longer than the server allows."""
    only_one(until=body.until, duration_seconds=body.duration_seconds)
    seconds = IDLE_MINUTES * 60 if body.duration_seconds is None else body.duration_seconds
    until = body.until.timestamp() if body.until else core.context.now() + seconds
    return SandboxView.of(core, await core.sandboxes.keep_alive(caller, ref, until))


class ExtendBody(Shape):
    auto_delete_hours: Number = 0
    deadline: Moment | None = None


@router.post("/extend")
async def extend(core: TheCore, caller: TheCaller, ref: TheSandbox, body: ExtendBody) -> SandboxView:
    """Move the deadline of an ephemeral sandbox."""
    only_one(auto_delete_hours=body.auto_delete_hours or None, deadline=body.deadline)
    field = "deadline" if body.deadline else "auto_delete_hours"
    seconds = (
        body.deadline.timestamp() - core.context.now() if body.deadline else body.auto_delete_hours * 3600
    )
    if seconds <= 0:
        raise Invalid("give auto_delete_hours above 0, or a deadline in the future.", field=field)
    return SandboxView.of(core, await core.sandboxes.set_timeout(caller, ref, seconds, "delete", GRACE))


class ConvertBody(Shape):
    tier: Literal["ephemeral", "persistent"]
    auto_delete_hours: Number = 0


@router.post("/convert")
async def convert(core: TheCore, caller: TheCaller, ref: TheSandbox, body: ConvertBody) -> SandboxView:
    """The tier is fixed at create, so any other than its own is a 409."""
    sandbox = await core.sandboxes.update(caller, ref, Changes(tier=Tier(body.tier)))
    if body.auto_delete_hours:
        return await extend(core, caller, ref, ExtendBody(auto_delete_hours=body.auto_delete_hours))
    return SandboxView.of(core, sandbox)

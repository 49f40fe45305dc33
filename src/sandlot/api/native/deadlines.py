"""Routes that change a sandbox's deadlines."""

from typing import Literal

from pydantic import Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.native.create_request import DELETE_GRACE_SECONDS, IDLE_MINUTES, check_mutually_exclusive
from sandlot.api.native.formats import SandboxRefDep, TimestampInput, make_router
from sandlot.api.native.views import SandboxView
from sandlot.model.errors import Invalid
from sandlot.model.requests import SandboxUpdate
from sandlot.model.sandbox import Tier

router = make_router("lifetimes", "/v1/sandboxes/{id}")


class RefreshBody(Schema):
    duration_seconds: Number | None = Field(None, description="Overrides the soft TTL for this refresh only.")


@router.post("/refresh")
async def refresh(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: RefreshBody) -> SandboxView:
    """Reset the sandbox's TTLs. If its soft deadline paused the sandbox, resume it."""
    return SandboxView.from_record(core, await core.sandboxes.refresh(caller, ref, body.duration_seconds))


class TimeoutBody(Schema):
    timeout_seconds: Number
    action: Literal["pause", "delete"] | None = Field(
        None, description="Default: pause if the sandbox is persistent or has a soft deadline, else delete."
    )


@router.post("/timeout")
async def set_timeout(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: TimeoutBody) -> SandboxView:
    """Set a deadline to `timeout_seconds` from now. It may be earlier than the current deadline."""
    sandbox = await core.sandboxes.set_timeout(caller, ref, body.timeout_seconds, body.action)
    return SandboxView.from_record(core, sandbox)


class KeepaliveBody(Schema):
    until: TimestampInput | None = None
    duration_seconds: Number | None = None


@router.post("/keepalive")
async def keep_alive(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: KeepaliveBody
) -> SandboxView:
    """Postpone the idle stop: by 15 minutes by default, and at most by the server's limit."""
    check_mutually_exclusive(until=body.until, duration_seconds=body.duration_seconds)
    seconds = IDLE_MINUTES * 60 if body.duration_seconds is None else body.duration_seconds
    until = body.until.timestamp() if body.until else core.now() + seconds
    return SandboxView.from_record(core, await core.sandboxes.keep_alive(caller, ref, until))


class ExtendBody(Schema):
    auto_delete_hours: Number = 0
    deadline: TimestampInput | None = None


@router.post("/extend")
async def extend(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ExtendBody) -> SandboxView:
    """Set when an ephemeral sandbox is deleted."""
    check_mutually_exclusive(auto_delete_hours=body.auto_delete_hours or None, deadline=body.deadline)
    field = "deadline" if body.deadline else "auto_delete_hours"
    seconds = body.deadline.timestamp() - core.now() if body.deadline else body.auto_delete_hours * 3600
    if seconds <= 0:
        raise Invalid("give auto_delete_hours above 0, or a deadline in the future.", field=field)
    return SandboxView.from_record(
        core, await core.sandboxes.set_timeout(caller, ref, seconds, "delete", DELETE_GRACE_SECONDS)
    )


class ConvertBody(Schema):
    tier: Literal["ephemeral", "persistent"]
    auto_delete_hours: Number = 0


@router.post("/convert")
async def convert(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ConvertBody) -> SandboxView:
    """Confirm a sandbox's tier, and apply `auto_delete_hours`.

    The tier cannot change: a different tier returns 409.
    """
    sandbox = await core.sandboxes.update(caller, ref, SandboxUpdate(tier=Tier(body.tier)))
    if body.auto_delete_hours:
        return await extend(core, caller, ref, ExtendBody(auto_delete_hours=body.auto_delete_hours))
    return SandboxView.from_record(core, sandbox)

"""This API's view of a sandbox. Where releases differ, the `sandbox0_api` setting selects one."""

from fastapi import Request

from sandlot.api.vendors.sandbox0 import ports, services
from sandlot.api.vendors.sandbox0.formats import Json, format_id, format_time, owner_fields
from sandlot.api.vendors.sandbox0.templates import vendor_template_name
from sandlot.core.service import Core
from sandlot.model.sandbox import Sandbox, State

TEMPLATE_NOTE = "sandbox0.template"  # the template name, if the template is a snapshot

STATUSES = {
    State.CREATING: "starting",
    State.RUNNING: "running",
    State.PAUSED: "paused",
    State.STOPPED: "paused",
    State.FAILED: "failed",
}


def is_current_api(core: Core) -> bool:
    return core.settings.sandbox0_api == "current"


def status(core: Core, sandbox: Sandbox) -> str:
    if is_current_api(core):  # the current API has no `completed` status
        return STATUSES.get(sandbox.state, "terminating")
    if sandbox.state is State.STOPPED and sandbox.reason == "completed":
        return "completed"
    return STATUSES.get(sandbox.state, "completed")


def template_id(sandbox: Sandbox) -> str:
    return sandbox.spec.notes.get(TEMPLATE_NOTE) or vendor_template_name(sandbox.spec.template)


def deadlines(core: Core, sandbox: Sandbox) -> Json:
    def shown(deadline: float | None) -> str | None:
        return None if deadline is None and is_current_api(core) else format_time(deadline)

    clocks = sandbox.clocks
    return {"expires_at": shown(clocks.soft_deadline), "hard_expires_at": shown(clocks.hard_deadline)}


def generation(sandbox: Sandbox) -> int:
    """Return a number that increases at each start or resume. The client waits for the increase."""
    return int(1000 * (sandbox.running_since or sandbox.updated_at))


def runtime_fields(core: Core, sandbox: Sandbox) -> Json:
    """Return the fields that newer clients need."""
    power, number = "paused" if status(core, sandbox) == "paused" else "active", generation(sandbox)
    states = {"desired": power, "observed": power, "phase": "stable"}
    return {
        "updated_at": format_time(sandbox.updated_at),
        "runtime_generation": number,
        "power_state": states | {"desired_generation": number, "observed_generation": number},
    }


def summary(core: Core, sandbox: Sandbox) -> Json:
    shown = status(core, sandbox)
    return {
        "id": format_id(sandbox.id),
        "template_id": template_id(sandbox),
        "status": shown,
        "paused": shown == "paused",
        "created_at": format_time(sandbox.created_at),
        **deadlines(core, sandbox),
        **runtime_fields(core, sandbox),
    }


def placement_fields(sandbox: Sandbox) -> Json:
    return {"pod_name": sandbox.name, "runtime_id": sandbox.name}


def claim_fields(sandbox: Sandbox) -> Json:
    return (
        owner_fields(sandbox.owner)
        | placement_fields(sandbox)
        | {"claimed_at": format_time(sandbox.created_at)}
    )


def detail(core: Core, request: Request, sandbox: Sandbox) -> Json:
    return {
        **summary(core, sandbox),
        **claim_fields(sandbox),
        "auto_resume": sandbox.spec.auto_resume,
        "resources": {"memory": f"{sandbox.spec.limits.memory_mb}Mi"},
        "exposed_ports": ports.view(core, request, sandbox),
        "services": services.view(core, request, sandbox),
    }

"""This API's view of a sandbox, whichever API created it."""

import math
from dataclasses import asdict

from pydantic_core import from_json
from starlette.requests import Request

from sandlot.api.common.times import format_time
from sandlot.api.vendors.envd.dialect import Json
from sandlot.api.vendors.seacloud.formats import NOTES_KEY, RUNTIME_PORT, format_id
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import NotFound
from sandlot.model.events import Event
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Diagnostic, Sandbox, State

STATES = {
    State.CREATING: "starting",
    State.RUNNING: "running",
    State.PAUSED: "paused",
    State.STOPPED: "paused",
    State.FAILED: "failed",
    State.DELETING: "deleted",
    State.DETACHED: "deleted",
}

_STATE_MESSAGES = {
    State.CREATING: "The sandbox is starting",
    State.RUNNING: "The sandbox is ready",
    State.PAUSED: "The sandbox was paused",
    State.STOPPED: "The sandbox was paused, and its processes were ended",
    State.FAILED: "The sandbox failed",
    State.DELETING: "The sandbox was deleted",
    State.DETACHED: "The sandbox was deleted, and its disk was kept",
}
_TIMED_OUT = Diagnostic("timeout", "Its timeout passed.", "Connect to it, with a longer timeout if need be.")


def _end_time(sandbox: Sandbox) -> float:
    """Return the end time. If a pause removed the deadline, return the previous deadline."""
    lifted = from_json(sandbox.spec.notes.get(NOTES_KEY, "{}")).get("endAt")
    resting = STATES[sandbox.state] == "paused"
    deadline = min(filter(None, (sandbox.clocks.soft_deadline, sandbox.clocks.hard_deadline)), default=None)
    return deadline or (resting and lifted) or sandbox.created_at + validation.MAX_SECONDS


def diagnostic(sandbox: Sandbox) -> Diagnostic | None:
    """Return the diagnostic. A timeout is reworded, because the core's text refers to the native API."""
    return _TIMED_OUT if sandbox.diagnostic and sandbox.reason == "ttl" else sandbox.diagnostic


def describe_transition(step: Event) -> str:
    assert step.state
    reason = step.data["reason"]
    why = "" if reason in ("request", "background") else f" ({'timeout' if reason == 'ttl' else reason})"
    return f"{_STATE_MESSAGES[step.state]}{why}."


def _timeline(steps: list[Event]) -> list[Json]:
    def status(step: Event) -> str:
        if step.state is State.FAILED:
            return "failed"
        return "in_progress" if step.state is State.CREATING and step is steps[-1] else "completed"

    return [
        {
            "phase": STATES[it.state],
            "status": status(it),
            "timestamp": format_time(it.at),
            "message": describe_transition(it),
        }
        for it in steps
        if it.state
    ]


async def _mounts(core: Core, sandbox: Sandbox) -> list[Json]:
    async def name(id: str) -> str:
        try:
            return (await core.volumes.get(Caller(sandbox.owner), id)).name or id
        except NotFound:  # the sandbox is being deleted and has released it
            return id

    return [{"name": await name(it.volume), "path": it.path} for it in sandbox.spec.mounts if it.volume]


async def summary_view(core: Core, sandbox: Sandbox) -> Json:
    spec, state = sandbox.spec, STATES[sandbox.state]
    template = spec.snapshot or spec.template or spec.image_reference
    view: Json = {
        "sandboxID": format_id(sandbox.id),
        "templateID": template,
        "alias": template,
        "clientID": "sandlot",
        "status": state,
        "state": state,
        "startedAt": format_time(sandbox.created_at),
        "endAt": format_time(_end_time(sandbox)),
        "cpuCount": math.ceil(spec.limits.cpu),
        "memoryMB": spec.limits.memory_mb,
        "diskSizeMB": spec.disk_mb,
        "metadata": spec.labels,
        "volumeMounts": await _mounts(core, sandbox),
        "network": {
            "allowPublicTraffic": spec.exposure.public,
            "allowInternetAccess": spec.network.default == "allow",
            "allowOut": spec.network.allow,
            "denyOut": spec.network.deny,
        },
        # Omit events newer than the record, so that the two are consistent.
        "timeline": _timeline(
            [it for it in await core.events.timeline(sandbox) if it.at <= sandbox.updated_at]
        ),
    }
    if sandbox.started_at:
        view["activatedAt"] = format_time(sandbox.started_at)
    if why := diagnostic(sandbox):
        view["diagnostic"] = asdict(why)
    return view


async def detail_view(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    base = f"{request.url.scheme}://{request.url.netloc}{request.scope['root_path']}"
    on_timeout = "kill" if sandbox.clocks.soft_deadline is None else "pause"
    return await summary_view(core, sandbox) | {
        "envdUrl": f"{base}/{RUNTIME_PORT}-{format_id(sandbox.id)}",
        "envdAccessToken": core.sandboxes.tokens.issue(caller, sandbox),
        "lifecycle": {"onTimeout": on_timeout, "autoResume": sandbox.spec.auto_resume},
    }

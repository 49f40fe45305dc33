"""A sandbox as this API shows it, whichever API made it."""

import math
from dataclasses import asdict

from pydantic_core import from_json
from starlette.requests import Request

from sandlot.api.envd.dialect import Json
from sandlot.api.seacloud.wire import NOTES, RUNTIME_PORT, spell_id
from sandlot.api.web.times import spell_time
from sandlot.core import rules
from sandlot.core.service import Core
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

_HAPPENED = {
    State.CREATING: "The sandbox is starting",
    State.RUNNING: "The sandbox is ready",
    State.PAUSED: "The sandbox was paused",
    State.STOPPED: "The sandbox was paused, and its processes were ended",
    State.FAILED: "The sandbox failed",
    State.DELETING: "The sandbox was deleted",
    State.DETACHED: "The sandbox was deleted, and its disk was kept",
}
_TIMED_OUT = Diagnostic("timeout", "Its timeout passed.", "Connect to it, with a longer timeout if need be.")


def _end(sandbox: Sandbox) -> float:
    """One whose deadline a pause has lifted shows the one that it had."""
    lifted = from_json(sandbox.spec.notes.get(NOTES, "{}")).get("endAt")
    resting = STATES[sandbox.state] == "paused"
    deadline = min(filter(None, (sandbox.clocks.soft_deadline, sandbox.clocks.hard_deadline)), default=None)
    return deadline or (resting and lifted) or sandbox.created_at + rules.MAX_SECONDS


def diagnostic(sandbox: Sandbox) -> Diagnostic | None:
    """The core words a timeout's in terms of the native API."""
    return _TIMED_OUT if sandbox.diagnostic and sandbox.reason == "ttl" else sandbox.diagnostic


def happened(step: Event) -> str:
    assert step.state
    reason = step.data["reason"]
    why = "" if reason in ("request", "background") else f" ({'timeout' if reason == 'ttl' else reason})"
    return f"{_HAPPENED[step.state]}{why}."


def _timeline(steps: list[Event]) -> list[Json]:
    def status(step: Event) -> str:
        if step.state is State.FAILED:
            return "failed"
        return "in_progress" if step.state is State.CREATING and step is steps[-1] else "completed"

    return [
        {
            "phase": STATES[it.state],
            "status": status(it),
            "timestamp": spell_time(it.at),
            "message": happened(it),
        }
        for it in steps
        if it.state
    ]


async def _mounts(core: Core, sandbox: Sandbox) -> list[Json]:
    async def name(id: str) -> str:
        try:
            return (await core.volumes.get(Caller(sandbox.owner), id)).name or id
        except NotFound:  # the sandbox is being deleted, and no longer holds on to it
            return id

    return [{"name": await name(it.volume), "path": it.path} for it in sandbox.spec.mounts if it.volume]


async def listed(core: Core, sandbox: Sandbox) -> Json:
    spec, state = sandbox.spec, STATES[sandbox.state]
    template = spec.snapshot or spec.template or spec.image_reference
    view: Json = {
        "sandboxID": spell_id(sandbox.id),
        "templateID": template,
        "alias": template,
        "clientID": "sandlot",
        "status": state,
        "state": state,
        "startedAt": spell_time(sandbox.created_at),
        "endAt": spell_time(_end(sandbox)),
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
        # Without what has happened since the record was read, so that the two agree.
        "timeline": _timeline(
            [it for it in await core.events.timeline(sandbox) if it.at <= sandbox.updated_at]
        ),
    }
    if sandbox.started_at:
        view["activatedAt"] = spell_time(sandbox.started_at)
    if why := diagnostic(sandbox):
        view["diagnostic"] = asdict(why)
    return view


async def detailed(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    base = f"{request.url.scheme}://{request.url.netloc}{request.scope['root_path']}"
    on_timeout = "kill" if sandbox.clocks.soft_deadline is None else "pause"
    return await listed(core, sandbox) | {
        "envdUrl": f"{base}/{RUNTIME_PORT}-{spell_id(sandbox.id)}",
        "envdAccessToken": core.sandboxes.tokens.issue(caller, sandbox),
        "lifecycle": {"onTimeout": on_timeout, "autoResume": sandbox.spec.auto_resume},
    }

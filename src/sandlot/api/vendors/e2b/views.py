"""This API's view of a sandbox, whichever API created it."""

import math

from pydantic_core import from_json
from starlette.requests import Request

from sandlot.api.common.times import format_time
from sandlot.api.previews import urls
from sandlot.api.vendors.e2b import network
from sandlot.api.vendors.e2b.formats import NOTES_KEY, Json, format_id
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, State, retention_deadline

ENVD_VERSION = "0.6.13"  # clients enable features based on this version
STATES = {
    "running": frozenset((State.CREATING, State.RUNNING)),
    "paused": frozenset((State.PAUSED, State.STOPPED, State.FAILED)),
}

# Without a domain, a client would send preview requests and their tokens to E2B's cloud.
_NO_DOMAIN = "set-preview-domain.invalid"


def notes(sandbox: Sandbox) -> Json:
    found: Json = from_json(sandbox.spec.notes.get(NOTES_KEY, "{}"))
    return found


def template_id(sandbox: Sandbox) -> str:
    spec = sandbox.spec
    return spec.snapshot or spec.template or spec.image_reference


def cpu_count(sandbox: Sandbox) -> int:
    return math.ceil(sandbox.spec.limits.cpu)


def has_lost_memory(sandbox: Sandbox) -> bool:
    """Whether a sandbox that is not running will boot, instead of resume, at its next start."""
    forgets = sandbox.reason == "ttl" and notes(sandbox).get("autoPauseMemory") is False
    return sandbox.state is not State.PAUSED or forgets


def _common_fields(sandbox: Sandbox) -> Json:
    return {
        "sandboxID": format_id(sandbox.id),
        "templateID": template_id(sandbox),
        "alias": notes(sandbox).get("alias") or template_id(sandbox),
        "clientID": "sandlot",
        "envdVersion": ENVD_VERSION,
        "cpuCount": cpu_count(sandbox),
        "memoryMB": sandbox.spec.limits.memory_mb,
    }


def connection_view(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    """Return the fields that a client needs to connect to the sandbox."""
    domain = urls.domain_for(core.previews.endpoint, core.settings.preview_domain, request.url.hostname or "")
    return _common_fields(sandbox) | {
        "envdAccessToken": core.sandboxes.tokens.issue(caller, sandbox),
        "trafficAccessToken": core.previews.stable_token(caller, sandbox),
        "domain": domain or _NO_DOMAIN,
    }


def summary_view(sandbox: Sandbox) -> Json:
    spec, clocks = sandbox.spec, sandbox.clocks
    running = sandbox.state in STATES["running"]
    never = sandbox.created_at + validation.MAX_SECONDS
    end = min(filter(None, (clocks.soft_deadline, clocks.hard_deadline)), default=never)
    deletions = [it for it in (retention_deadline(sandbox), clocks.hard_deadline) if it]
    return _common_fields(sandbox) | {
        "state": "running" if running else "paused",
        "startedAt": format_time(sandbox.created_at),
        "endAt": format_time(end if running else min(end, sandbox.updated_at)),
        "pausedRetentionSeconds": round(clocks.retention_seconds) or None,
        "expiresAt": format_time(min(deletions)) if deletions and not running else None,
        "diskSizeMB": spec.disk_mb,
        "metadata": spec.labels,
        "volumeMounts": notes(sandbox).get("volumeMounts", []),
    }


def detail_view(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    spec = sandbox.spec
    view = summary_view(sandbox) | connection_view(core, caller, request, sandbox)
    view.update(notes(sandbox).get("maximums", {}))
    view["network"] = network.network_view(spec)
    view["allowInternetAccess"] = spec.network.default == "allow"
    on_timeout = "kill" if sandbox.clocks.soft_deadline is None else "pause"
    view["lifecycle"] = {"autoResume": spec.auto_resume, "onTimeout": on_timeout}
    if sandbox.state in STATES["paused"]:
        view["pauseMode"] = "filesystem" if has_lost_memory(sandbox) else "full"
    return view

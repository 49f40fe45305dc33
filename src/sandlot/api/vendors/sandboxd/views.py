"""The legacy and /v1 views of a sandbox."""

import asyncio
from contextlib import suppress
from importlib.metadata import version

from fastapi import Request

from sandlot.api.previews import urls
from sandlot.api.vendors.sandboxd import webapp
from sandlot.api.vendors.sandboxd.formats import (
    Json,
    format_id,
    format_status,
    format_time,
    get_notes,
    omit_empty,
)
from sandlot.api.vendors.sandboxd.results import PHASES
from sandlot.core.images.service import WEB_APP
from sandlot.core.service import Core
from sandlot.model.errors import SandlotError
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, State

_TIMEOUT = 3  # seconds to wait for the app's health probe


def row(sandbox: Sandbox) -> Json:
    spec, external = sandbox.spec, sandbox.external
    high_mb = spec.limits.memory_high_mb
    return {
        "id": format_id(sandbox.id),
        "status": format_status(sandbox),
        "ports": [each.port for each in spec.exposure.ports or ()],
        "visibility": "public" if spec.exposure.public else "private",
        "external_user_id": external.user_id,
        "external_project_id": external.project_id,
        "external_workspace_id": external.workspace_id,
        "keepalive_until": int(sandbox.clocks.keepalive_until or 0),
        "last_active_at": int(sandbox.active_at),
        "stopped_at": int(sandbox.stopped_at or 0),
        "image": spec.image_reference or spec.template,
        "container_id": f"s-{format_id(sandbox.id)}",
        "memory_high": get_notes(sandbox).get("memory_high", f"{high_mb}M" if high_mb else ""),
        "memory_high_enforced": high_mb is not None,
        "idle_policy": "sleep" if sandbox.clocks.idle_seconds else "always_on",
        "created_at": format_time(sandbox.created_at),
        "updated_at": format_time(sandbox.updated_at),
        **omit_empty(
            error_message=sandbox.state is State.FAILED and sandbox.diagnostic and sandbox.diagnostic.message,
            git_remote_url=get_notes(sandbox).get("git_remote_url"),
        ),
    }


def row_with_urls(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    shown = row(sandbox)
    found = {str(port): _preview_url(core, caller, request, sandbox, port) for port in shown["ports"]}
    return shown | {"preview_urls": found}


async def inspect_view(core: Core, caller: Caller, sandbox: Sandbox) -> Json:
    """Return `live_state`, in Docker's format, and `runtime`."""
    if sandbox.started_at is None:
        return {"live_state": None}
    running, paused = sandbox.state is State.RUNNING, sandbox.state is State.PAUSED
    state = {
        "Status": "running" if running else "paused" if paused else "exited",
        "Running": running or paused,
        "Paused": paused,
        "StartedAt": format_time(sandbox.started_at),
    }
    shown: Json = {"live_state": {"Name": f"/s-{format_id(sandbox.id)}", "State": state}}
    if running:
        preview, restarts = await _probe_preview(core, caller, sandbox)
        task = core.agent_tasks.active_task(sandbox)
        shown["runtime"] = {
            "runtimed": {
                "version": version("sandlot"),
                "booted_at": state["StartedAt"],
                "uptime_s": int(core.now() - sandbox.started_at),
            },
            "preview": preview | {"restarts": restarts},
            "active_task": task and {"id": task.id, "status": "running", "phase": PHASES[task.phase]},
        }
    return shown


async def v1_view(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    notes, task = get_notes(sandbox), core.agent_tasks.active_task(sandbox)
    preview, _ = await _probe_preview(core, caller, sandbox)
    return {
        "id": format_id(sandbox.id),
        "status": format_status(sandbox),
        "template": notes.get("template", sandbox.spec.template),
        "preview": {"url": _preview_url(core, caller, request, sandbox, WEB_APP.port), **preview},
        **omit_empty(active_task_id=task and task.id, git_remote_url=notes.get("git_remote_url")),
        "created_at": format_time(sandbox.created_at),
        "updated_at": format_time(sandbox.updated_at),
    }


def _preview_url(core: Core, caller: Caller, request: Request, sandbox: Sandbox, port: int) -> str:
    """Return the preview URL, or an empty string if this caller cannot open one for the port."""
    if not (grant := core.previews.grant_if_allowed(caller, sandbox, port)):
        return ""
    return urls.default_url(core.previews.endpoint, core.settings.preview_domain, request.url.hostname, grant)


async def _probe_preview(core: Core, caller: Caller, sandbox: Sandbox) -> tuple[Json, int]:
    """Return the app's current status and the restart count of its dev server."""
    if sandbox.state is not State.RUNNING:
        return {"status": webapp.health(None, sandbox.state is State.CREATING)}, 0
    status, restarts = None, b""
    with suppress(SandlotError, TimeoutError):
        async with asyncio.timeout(_TIMEOUT):
            status, restarts = await core.probes.http(caller, sandbox, WEB_APP.port, WEB_APP.restarts_file)
    restarts = restarts[:9].strip()
    preview = {
        "status": webapp.health(status, bool(restarts)),
        **omit_empty(last_http_status=status),
        "last_checked_at": format_time(core.now()),
    }
    return preview, int(restarts) if restarts.isdigit() else 0

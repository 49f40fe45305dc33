"""A sandbox as the legacy routes show it, and as /v1 does."""

import asyncio
from contextlib import aclosing, suppress
from importlib.metadata import version

from fastapi import Request

from sandlot.api.previews import urls
from sandlot.api.sandboxd import webapp
from sandlot.api.sandboxd.results import PHASES
from sandlot.api.sandboxd.wire import Json, given, notes_of, spell_id, spell_status, spell_time
from sandlot.backends.guest import Guest
from sandlot.core.inside.probes import http_status
from sandlot.core.service import Core
from sandlot.core.templating import dev_server
from sandlot.model.errors import SandlotError
from sandlot.model.guest import Place
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State

_PATIENCE = 3  # seconds for a sandbox to say how its app is


def row(sandbox: Sandbox) -> Json:
    spec, external = sandbox.spec, sandbox.external
    high_mb = spec.limits.memory_high_mb
    return {
        "id": spell_id(sandbox.id),
        "status": spell_status(sandbox),
        "ports": [each.port for each in spec.exposure.ports or ()],
        "visibility": "public" if spec.exposure.public else "private",
        "external_user_id": external.user_id,
        "external_project_id": external.project_id,
        "external_workspace_id": external.workspace_id,
        "keepalive_until": int(sandbox.clocks.keepalive_until or 0),
        "last_active_at": int(sandbox.active_at),
        "stopped_at": int(sandbox.stopped_at or 0),
        "image": spec.image_reference or spec.template,
        "container_id": f"s-{spell_id(sandbox.id)}",
        "memory_high": notes_of(sandbox).get("memory_high", f"{high_mb}M" if high_mb else ""),
        "memory_high_enforced": high_mb is not None,
        "idle_policy": "sleep" if sandbox.clocks.idle_seconds else "always_on",
        "created_at": spell_time(sandbox.created_at),
        "updated_at": spell_time(sandbox.updated_at),
        **given(
            error_message=sandbox.state is State.FAILED and sandbox.diagnostic and sandbox.diagnostic.message,
            git_remote_url=notes_of(sandbox).get("git_remote_url"),
        ),
    }


def row_with_urls(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    shown = row(sandbox)
    found = {str(port): _url(core, caller, request, sandbox, port) for port in shown["ports"]}
    return shown | {"preview_urls": found}


async def inspection(core: Core, caller: Caller, sandbox: Sandbox) -> Json:
    """`live_state`, in the shape of Docker's, and `runtime`."""
    if sandbox.started_at is None:
        return {"live_state": None}
    running, paused = sandbox.state is State.RUNNING, sandbox.state is State.PAUSED
    state = {
        "Status": "running" if running else "paused" if paused else "exited",
        "Running": running or paused,
        "Paused": paused,
        "StartedAt": spell_time(sandbox.started_at),
    }
    shown: Json = {"live_state": {"Name": f"/s-{spell_id(sandbox.id)}", "State": state}}
    if running:
        preview, restarts = await _preview(core, caller, sandbox)
        task = core.agent_tasks.active(sandbox)
        shown["runtime"] = {
            "runtimed": {
                "version": version("sandlot"),
                "booted_at": state["StartedAt"],
                "uptime_s": int(core.context.now() - sandbox.started_at),
            },
            "preview": preview | {"restarts": restarts},
            "active_task": task and {"id": task.id, "status": "running", "phase": PHASES[task.phase]},
        }
    return shown


async def v1_object(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    notes, task = notes_of(sandbox), core.agent_tasks.active(sandbox)
    preview, _ = await _preview(core, caller, sandbox)
    return {
        "id": spell_id(sandbox.id),
        "status": spell_status(sandbox),
        "template": notes.get("template", sandbox.spec.template),
        "preview": {"url": _url(core, caller, request, sandbox, dev_server.PORT), **preview},
        **given(active_task_id=task and task.id, git_remote_url=notes.get("git_remote_url")),
        "created_at": spell_time(sandbox.created_at),
        "updated_at": spell_time(sandbox.updated_at),
    }


def _url(core: Core, caller: Caller, request: Request, sandbox: Sandbox, port: int) -> str:
    """Empty if the port has no preview that this caller may open."""
    if not (ticket := core.previews.ticket_if_allowed(caller, sandbox, port)):
        return ""
    return urls.default(core.previews.site, core.settings.preview_domain, request.url.hostname, ticket)


async def _preview(core: Core, caller: Caller, sandbox: Sandbox) -> tuple[Json, int]:
    """How the app is now, and how often its dev server was started again."""

    async def probe(guest: Guest) -> tuple[int | None, bytes]:
        restarts = b""
        with suppress(SandlotError):
            async with aclosing(guest.read(Place(dev_server.RESTARTS, "/", sandbox.spec.user))) as content:
                restarts = (await anext(content, b""))[:9].strip()
        return await http_status(guest, dev_server.PORT), restarts

    if sandbox.state is not State.RUNNING:
        return {"status": webapp.health(None, sandbox.state is State.CREATING)}, 0
    status, restarts = None, b""
    with suppress(SandlotError, TimeoutError):
        async with asyncio.timeout(_PATIENCE):
            status, restarts = await core.access.peek(caller, sandbox.id, Scope.READ, probe)
    preview = {
        "status": webapp.health(status, bool(restarts)),
        **given(last_http_status=status),
        "last_checked_at": spell_time(core.context.now()),
    }
    return preview, int(restarts) if restarts.isdigit() else 0

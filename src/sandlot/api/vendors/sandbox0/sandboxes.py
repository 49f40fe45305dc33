"""Routes that claim, list, update and delete sandboxes."""

from dataclasses import replace
from typing import Annotated, Literal

from fastapi import Query, Request

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.vendors.sandbox0 import captured_templates, network, ports, services, views, webhooks
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import Reply, SandboxRefDep, format_id, make_router, success_reply
from sandlot.api.vendors.sandbox0.network import PolicyBody
from sandlot.api.vendors.sandbox0.ports import PortBody
from sandlot.api.vendors.sandbox0.services import ServiceBody
from sandlot.api.vendors.sandbox0.template_specs import mebibytes
from sandlot.api.vendors.sandbox0.templates import DEFAULT, resolve_for_claim, with_read_scope
from sandlot.model import sandbox as model
from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.identity import Scope
from sandlot.model.network import PolicyRequest
from sandlot.model.ports import PreviewConfig
from sandlot.model.requests import CreateRequest, SandboxUpdate
from sandlot.model.sandbox import Timers

router = make_router("/sandboxes")

_MAX_PAGE = 200
_LISTED_STATES = frozenset(views.STATUSES)


class Resources(Schema):
    memory: str = ""


class UpdatableConfig(Schema):
    ttl: Number | None = None
    hard_ttl: Number | None = None
    network: PolicyBody | None = None
    auto_resume: bool | None = None
    exposed_ports: list[PortBody] | None = None
    services: list[ServiceBody] | None = None
    resources: Resources = Resources()

    def public_ports(self) -> list[PortBody] | None:
        """Return the requested public ports, or None to leave them unchanged."""
        if self.services and self.exposed_ports:
            raise Invalid("give services or exposed_ports, not both.", field="config.services")
        if self.services is None or self.exposed_ports:
            return self.exposed_ports
        return services.public_ports(self.services)

    def service_notes(self) -> dict[str, str]:
        return {} if self.services is None else services.notes(self.services)


class Config(UpdatableConfig):
    env_vars: dict[str, str] = {}
    webhook: webhooks.WebhookBody | None = None


class ClaimBody(Schema):
    template: str = ""
    snapshot_id: str = ""
    config: Config = Config()


class UpdateBody(Schema):
    config: UpdatableConfig = UpdatableConfig()


class RefreshBody(Schema):
    duration: Number = 0


class PauseBody(Schema):
    memory: bool = False  # newer clients ask to keep memory; Sandlot always keeps it


@router.post("")
async def claim(core: CoreDep, caller: CallerDep, body: ClaimBody) -> Reply:
    config, template = body.config, body.template or DEFAULT
    exposed = config.public_ports()
    notes = config.service_notes() | (config.network.notes() if config.network else {})
    snapshot = body.snapshot_id
    if captured := await captured_templates.find(core, with_read_scope(caller), template):
        snapshot, notes = snapshot or captured.id, notes | {views.TEMPLATE_NOTE: template}
    ours, clocks = await resolve_for_claim(core, caller, template)
    ttl = min(clocks.defaultTTL, config.hard_ttl or clocks.defaultTTL) if config.ttl is None else config.ttl
    create_request = CreateRequest(
        template=None if snapshot else ours,
        workdir=None if snapshot else "/workspace",
        snapshot=snapshot or None,
        memory_mb=mebibytes("config.resources.memory", config.resources.memory),
        env=config.env_vars,
        auto_resume=config.auto_resume is not False,
        network=config.network.request() if config.network else PolicyRequest(),
        exposure=ports.with_public_ports(exposed, PreviewConfig()) if exposed else PreviewConfig(),
        notes=notes,
        clocks=Timers(clocks.idleTimeout, ttl, config.hard_ttl or 0),
    )
    if hook := config.webhook:
        sandbox = await core.webhooks.create_with_sandbox(
            caller,
            webhooks.FORMAT,
            hook.to_update(),
            hook.binding(),
            lambda id: core.create(caller, replace(create_request, id=id)),
        )
    else:
        sandbox = await core.create(caller, create_request)
    made = {"sandbox_id": format_id(sandbox.id), "status": views.status(core, sandbox), "template": template}
    return success_reply(made | views.placement_fields(sandbox), 201)


@router.get("")
async def list_sandboxes(
    core: CoreDep,
    caller: CallerDep,
    status: Literal["starting", "running", "paused", "failed", "completed", "terminating"] | None = None,
    template_id: str = "",
    paused: bool | None = None,
    limit: Annotated[int, Query(ge=0)] = 50,
    offset: Annotated[int, Query(ge=0)] = 0,
) -> Reply:
    found = [
        sandbox
        for sandbox in await core.sandboxes.find(caller, model.SandboxQuery(states=_LISTED_STATES))
        if template_id in ("", views.template_id(sandbox))
        and status in (None, views.status(core, sandbox))
        and paused in (None, views.status(core, sandbox) == "paused")
    ]
    end = offset + min(limit or 50, _MAX_PAGE)
    rows = [views.summary(core, sandbox) for sandbox in found[offset:end]]
    for row in rows:
        # Client 0.1.5 fails on a row with the status "paused", and cannot filter by it.
        if row["paused"] and not status and not views.is_current_api(core):
            row["status"] = "running"
    return success_reply({"sandboxes": rows, "count": len(found), "has_more": end < len(found)})


@router.get("/{id}")
async def get_sandbox(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Reply:
    return success_reply(views.detail(core, request, await core.sandboxes.get(caller, ref)))


@router.get("/{id}/status")
async def get_status(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    sandbox = await core.sandboxes.get(caller, ref)
    summary = views.summary(core, sandbox)
    shared = {name: summary[name] for name in ("template_id", "status", "created_at")}
    return success_reply(
        {"sandbox_id": summary["id"]} | shared | views.claim_fields(sandbox) | views.deadlines(core, sandbox)
    )


@router.put("/{id}")
async def update(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: UpdateBody
) -> Reply:
    config, exposed = body.config, body.config.public_ports()
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    # The core needs three updates. Validate the last two first, so a rejected request changes nothing.
    if mebibytes("config.resources.memory", config.resources.memory) not in (
        None,
        sandbox.spec.limits.memory_mb,
    ):
        advice = "Take a snapshot, and claim a sandbox from it with more memory."
        raise unsupported_error("way to resize a sandbox", "config.resources.memory", advice)
    service_notes = config.service_notes()
    if exposed is not None:
        validation.require_scope(caller, Scope.EXEC)
        core.previews.check_config(ports.with_public_ports(exposed, sandbox.spec.exposure))
    if config.network:
        config.network.notes()
        await core.network.resolve(caller, config.network.request())
    changes = SandboxUpdate(
        auto_resume=config.auto_resume, ttl_seconds=config.ttl, hard_ttl_seconds=config.hard_ttl
    )
    if changes != SandboxUpdate():
        sandbox = await core.sandboxes.update(caller, sandbox.id, changes)
    if config.network:
        sandbox = await network.apply(core, caller, sandbox.id, config.network)
    if exposed is not None:
        sandbox = await core.previews.change(
            caller, sandbox.id, lambda it: ports.with_public_ports(exposed, it)
        )
    if service_notes:
        sandbox = await core.sandboxes.update(caller, sandbox.id, SandboxUpdate(notes=service_notes))
    return success_reply(views.detail(core, request, sandbox))


@router.post("/{id}/pause")
async def pause(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: PauseBody) -> Reply:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if views.status(core, sandbox) != "paused":  # this API also shows a stopped sandbox as paused
        sandbox = await core.sandboxes.pause(caller, sandbox.id)
    return success_reply(
        {"sandbox_id": format_id(sandbox.id), "paused": True, "status": "paused"}
        | views.runtime_fields(core, sandbox)
    )


@router.post("/{id}/resume")
async def resume(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: PauseBody) -> Reply:
    sandbox = await core.sandboxes.start(caller, ref)
    return success_reply(
        {"sandbox_id": format_id(sandbox.id), "resumed": True} | views.runtime_fields(core, sandbox)
    )


@router.post("/{id}/refresh")
async def refresh(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: RefreshBody) -> Reply:
    sandbox = await core.sandboxes.refresh(caller, ref, body.duration or None)
    return success_reply({"sandbox_id": format_id(sandbox.id)} | views.deadlines(core, sandbox))


@router.delete("/{id}")
async def delete(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    await core.sandboxes.delete(caller, ref)
    return success_reply({"message": "the sandbox was deleted"}, 202 if views.is_current_api(core) else 200)

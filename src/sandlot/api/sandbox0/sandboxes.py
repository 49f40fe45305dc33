"""Sandboxes: claiming, finding, changing and ending them."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from fastapi import Query, Request

from sandlot.api.sandbox0 import network, ports, webhooks
from sandlot.api.sandbox0.errors import left_out
from sandlot.api.sandbox0.network import PolicyBody
from sandlot.api.sandbox0.ports import PortBody
from sandlot.api.sandbox0.template_specs import mebibytes
from sandlot.api.sandbox0.templates import DEFAULT, for_claim, their_template
from sandlot.api.sandbox0.wire import Json, Reply, TheSandbox, done, owned_by, routes, spell_id, spell_time
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Number, Shape
from sandlot.core import rules
from sandlot.core.creating.drafts import Order
from sandlot.core.lifetimes.sandboxes import Changes
from sandlot.core.service import Core
from sandlot.core.traffic.previews import check_exposure
from sandlot.model import sandbox as model
from sandlot.model.identity import Scope
from sandlot.model.network import PolicyRequest
from sandlot.model.ports import Exposure
from sandlot.model.sandbox import Clocks, Sandbox, State

router = routes("/sandboxes")

_MAX_PAGE = 200
_STATUSES = {
    State.CREATING: "starting",
    State.RUNNING: "running",
    State.PAUSED: "paused",
    State.STOPPED: "paused",
    State.FAILED: "failed",
}
_SHOWN = frozenset(_STATUSES)


class Resources(Shape):
    memory: str = ""


class Settable(Shape):
    ttl: Number | None = None
    hard_ttl: Number | None = None
    network: PolicyBody | None = None
    auto_resume: bool | None = None
    exposed_ports: list[PortBody] | None = None
    services: list[Any] = []

    def check(self) -> None:
        if self.services:
            raise left_out("services", "config.services", "Use exposed_ports.")


class Config(Settable):
    env_vars: dict[str, str] = {}
    webhook: webhooks.WebhookBody | None = None
    resources: Resources = Resources()


class ClaimBody(Shape):
    template: str = ""
    snapshot_id: str = ""
    config: Config = Config()


class UpdateBody(Shape):
    config: Settable


class RefreshBody(Shape):
    duration: Number = 0


class PauseBody(Shape):
    memory: bool = False  # later releases ask for memory to be kept; here it always is


def _status(sandbox: Sandbox) -> str:
    if sandbox.state is State.STOPPED and sandbox.reason == "completed":
        return "completed"
    return _STATUSES.get(sandbox.state, "completed")


def _deadlines(sandbox: Sandbox) -> Json:
    clocks = sandbox.clocks
    return {
        "expires_at": spell_time(clocks.soft_deadline),
        "hard_expires_at": spell_time(clocks.hard_deadline),
    }


def _runtime(sandbox: Sandbox) -> Json:
    """What later releases of the client need."""
    power = "paused" if _status(sandbox) == "paused" else "active"
    generation = int(sandbox.started_at or 0)  # it rises with each start
    states = {"desired": power, "observed": power, "phase": "stable"}
    return {
        "updated_at": spell_time(sandbox.updated_at),
        "runtime_generation": generation,
        "power_state": states | {"desired_generation": generation, "observed_generation": generation},
    }


def _summary(sandbox: Sandbox) -> Json:
    status = _status(sandbox)
    return {
        "id": spell_id(sandbox.id),
        "template_id": their_template(sandbox.spec.template),
        "status": status,
        "paused": status == "paused",
        "created_at": spell_time(sandbox.created_at),
        **_deadlines(sandbox),
        **_runtime(sandbox),
    }


def _placed(sandbox: Sandbox) -> Json:
    return {"pod_name": sandbox.name, "runtime_id": sandbox.name}


def _claimed(sandbox: Sandbox) -> Json:
    return owned_by(sandbox.owner) | _placed(sandbox) | {"claimed_at": spell_time(sandbox.created_at)}


def _detail(core: Core, request: Request, sandbox: Sandbox) -> Reply:
    own = {"auto_resume": sandbox.spec.auto_resume, "exposed_ports": ports.view(core, request, sandbox)}
    return done(_summary(sandbox) | _claimed(sandbox) | own)


@router.post("")
async def claim(core: TheCore, caller: TheCaller, body: ClaimBody) -> Reply:
    config, template = body.config, body.template or DEFAULT
    config.check()
    ours, clocks = await for_claim(core, caller, template)
    ttl = min(clocks.defaultTTL, config.hard_ttl or clocks.defaultTTL) if config.ttl is None else config.ttl
    order = Order(
        template=None if body.snapshot_id else ours,
        workdir=None if body.snapshot_id else "/workspace",
        snapshot=body.snapshot_id or None,
        memory_mb=mebibytes("config.resources.memory", config.resources.memory),
        env=config.env_vars,
        auto_resume=config.auto_resume is not False,
        network=config.network.request() if config.network else PolicyRequest(),
        exposure=ports.exposing(config.exposed_ports, Exposure()) if config.exposed_ports else Exposure(),
        notes=config.network.notes() if config.network else {},
        clocks=Clocks(clocks.idleTimeout, ttl, config.hard_ttl or 0),
    )
    if hook := config.webhook:
        sandbox = await core.webhooks.accompany(
            caller,
            webhooks.FORMAT,
            hook.wishes(),
            hook.binding(),
            lambda id: core.create(caller, replace(order, id=id)),
        )
    else:
        sandbox = await core.create(caller, order)
    made = {"sandbox_id": spell_id(sandbox.id), "status": _status(sandbox), "template": template}
    return done(made | _placed(sandbox), 201)


@router.get("")
async def list_sandboxes(
    core: TheCore,
    caller: TheCaller,
    status: Literal["starting", "running", "paused", "failed", "completed", "terminating"] | None = None,
    template_id: str = "",
    paused: bool | None = None,
    limit: Annotated[int, Query(ge=0)] = 50,
    offset: Annotated[int, Query(ge=0)] = 0,
) -> Reply:
    found = [
        sandbox
        for sandbox in await core.sandboxes.find(caller, model.Query(states=_SHOWN))
        if template_id in ("", their_template(sandbox.spec.template))
        and status in (None, _status(sandbox))
        and paused in (None, _status(sandbox) == "paused")
    ]
    end = offset + min(limit or 50, _MAX_PAGE)
    rows = [_summary(sandbox) for sandbox in found[offset:end]]
    for row in rows:
        if row["paused"] and not status:  # the client fails on "paused" in a row, and cannot filter by it
            row["status"] = "running"
    return done({"sandboxes": rows, "count": len(found), "has_more": end < len(found)})


@router.get("/{id}")
async def get_sandbox(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Reply:
    return _detail(core, request, await core.sandboxes.get(caller, ref))


@router.get("/{id}/status")
async def get_status(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Reply:
    sandbox = await core.sandboxes.get(caller, ref)
    summary = _summary(sandbox)
    shared = {name: summary[name] for name in ("template_id", "status", "created_at")}
    return done({"sandbox_id": summary["id"]} | shared | _claimed(sandbox) | _deadlines(sandbox))


@router.put("/{id}")
async def update(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, body: UpdateBody
) -> Reply:
    config, exposed = body.config, body.config.exposed_ports
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    # These are three changes in the core. The later two are checked first, so that a refusal changes nothing.
    config.check()
    if exposed is not None:
        rules.permit(caller, Scope.EXEC)
        check_exposure(ports.exposing(exposed, sandbox.spec.exposure), core.settings)
    if config.network:
        config.network.notes()
        await core.network.resolve(caller, config.network.request())
    changes = Changes(
        auto_resume=config.auto_resume, ttl_seconds=config.ttl, hard_ttl_seconds=config.hard_ttl
    )
    if changes != Changes():
        sandbox = await core.sandboxes.update(caller, sandbox.id, changes)
    if config.network:
        sandbox = await network.apply(core, caller, sandbox.id, config.network)
    if exposed is not None:
        sandbox = await core.previews.change(caller, sandbox.id, lambda it: ports.exposing(exposed, it))
    return _detail(core, request, sandbox)


@router.post("/{id}/pause")
async def pause(core: TheCore, caller: TheCaller, ref: TheSandbox, body: PauseBody) -> Reply:
    sandbox = await core.sandboxes.get(caller, ref, Scope.WRITE)
    if _status(sandbox) != "paused":  # as a stopped one is, here
        sandbox = await core.sandboxes.pause(caller, sandbox.id)
    return done({"sandbox_id": spell_id(sandbox.id), "paused": True, "status": "paused"} | _runtime(sandbox))


@router.post("/{id}/resume")
async def resume(core: TheCore, caller: TheCaller, ref: TheSandbox, body: PauseBody) -> Reply:
    sandbox = await core.sandboxes.start(caller, ref)
    return done({"sandbox_id": spell_id(sandbox.id), "resumed": True} | _runtime(sandbox))


@router.post("/{id}/refresh")
async def refresh(core: TheCore, caller: TheCaller, ref: TheSandbox, body: RefreshBody) -> Reply:
    sandbox = await core.sandboxes.refresh(caller, ref, body.duration or None)
    return done({"sandbox_id": spell_id(sandbox.id)} | _deadlines(sandbox))


@router.delete("/{id}")
async def delete(core: TheCore, caller: TheCaller, ref: TheSandbox) -> Reply:
    await core.sandboxes.delete(caller, ref)
    return done({"message": "the sandbox was deleted"})

"""Services, which replace exposed ports in newer releases. A public service is a public preview."""

from collections.abc import Sequence
from typing import Any, Literal

from fastapi import Request
from pydantic import Field, TypeAdapter

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.vendors.sandbox0 import ports
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_id,
    make_router,
    success_reply,
)
from sandlot.api.vendors.sandbox0.ports import PortBody
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.requests import SandboxUpdate
from sandlot.model.sandbox import Sandbox

router = make_router("/sandboxes/{id}/services")

_NOTE = "sandbox0.services"  # the services as submitted


class Route(Schema):
    id: str = Field(max_length=63)
    resume: bool = False
    # Accepted only with values that have no effect.
    path_prefix: str = ""
    methods: list[str] = []
    rewrite_prefix: str | None = None
    auth: dict[str, Any] = {}
    cors: dict[str, Any] = {}
    rate_limit: dict[str, Any] = {}
    timeout_seconds: Integer = 0

    def check(self) -> None:
        for field, what, given in (
            ("path_prefix", "routing by path", self.path_prefix not in ("", "/")),
            ("methods", "routing by method", self.methods),
            ("rewrite_prefix", "rewriting of paths", self.rewrite_prefix not in (None, "/")),
            ("auth", "authentication on a public route", self.auth not in ({}, {"mode": "none"})),
            ("cors", "CORS rules for a route", self.cors),
            ("rate_limit", "rate limit for a route", self.rate_limit),
            ("timeout_seconds", "timeout for a route", self.timeout_seconds),
        ):
            if given:
                raise unsupported_error(what, f"services.ingress.routes.{field}", "Do that in the program.")


class Ingress(Schema):
    public: bool
    routes: list[Route] = Field([], max_length=8)


class Runtime(Schema):
    type: Literal["manual", "cmd", "function"]
    # Accepted only if empty.
    command: list[str] = []
    cwd: str = ""
    env_vars: dict[str, str] = {}
    function: dict[str, Any] = {}


class ServiceBody(Schema):
    id: str
    ingress: Ingress
    display_name: str = Field("", max_length=256)
    port: Integer = 0
    runtime: Runtime = Runtime(type="manual")
    health_check: dict[str, Any] = {}
    # A client may send back a response unchanged.
    publishable: bool = Field(True, exclude=True)
    public_url: str = Field("", exclude=True)

    def check(self) -> None:
        validation.check_name(self.id, "services.id")
        if self.runtime.model_dump() != Runtime(type="manual").model_dump():
            advice = 'Use the type "manual" alone, and start the program as a context.'
            raise unsupported_error("services that it starts itself", "services.runtime", advice)
        if self.health_check:
            raise unsupported_error("health checks for services", "services.health_check")
        validation.check_range("services.port", self.port, 1, 65535)
        for route in self.ingress.routes:
            route.check()


class ServicesBody(Schema):
    services: list[ServiceBody]


_SERVICES_ADAPTER = TypeAdapter(list[ServiceBody])


def public_ports(services: Sequence[ServiceBody]) -> list[PortBody]:
    validation.check_range("the number of services", len(services), 0, 32)
    for service in services:
        service.check()
    if any(len({getattr(it, field) for it in services}) < len(services) for field in ("id", "port")):
        raise Invalid("each service needs a unique id and a unique port.", field="services")
    return [
        PortBody(port=it.port, resume=any(route.resume for route in it.ingress.routes))
        for it in services
        if it.ingress.public
    ]


def notes(services: list[ServiceBody]) -> dict[str, str]:
    return {_NOTE: _SERVICES_ADAPTER.dump_json(services, exclude_unset=True).decode()}


def view(core: Core, request: Request, sandbox: Sandbox) -> list[Json]:
    """Return the services as submitted, adjusted to the public ports, which another API may change."""
    public = {it["port"]: it for it in ports.view(core, request, sandbox)}
    shown = []
    for service in _SERVICES_ADAPTER.validate_json(sandbox.spec.notes.get(_NOTE, "[]")):
        row, port = service.model_dump(exclude_unset=True), public.pop(service.port, None)
        row["ingress"]["public"] = row["publishable"] = port is not None
        shown.append(row | ({"public_url": port["public_url"]} if port else {}))
    for number, port in public.items():
        ingress = {"public": True, "routes": [{"id": "all", "resume": port["resume"]}]}
        row = {"id": f"port-{number}", "port": number, "ingress": ingress}
        shown.append(row | {"publishable": True, "public_url": port["public_url"]})
    return shown


def _reply(core: Core, request: Request, sandbox: Sandbox) -> Reply:
    return success_reply(
        {
            "sandbox_id": format_id(sandbox.id),
            "services": view(core, request, sandbox),
            "exposure_domain": core.settings.preview_domain or "",
        }
    )


@router.get("")
async def get_services(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Reply:
    return _reply(core, request, await core.sandboxes.get(caller, ref))


@router.put("")
async def set_services(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: ServicesBody
) -> Reply:
    public = public_ports(body.services)
    sandbox = await core.previews.change(caller, ref, lambda it: ports.with_public_ports(public, it))
    sandbox = await core.sandboxes.update(caller, sandbox.id, SandboxUpdate(notes=notes(body.services)))
    return _reply(core, request, sandbox)

"""Exposed ports, which are the sandbox's previews that need no token."""

from collections.abc import Sequence
from dataclasses import replace

from fastapi import Request

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.previews import urls
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_id,
    make_router,
    success_reply,
)
from sandlot.core.network.service import PreviewGrant
from sandlot.core.service import Core
from sandlot.model.errors import NotFound
from sandlot.model.ports import Port, PreviewConfig
from sandlot.model.sandbox import Sandbox

router = make_router("/sandboxes/{id}/exposed-ports")


class PortBody(Schema):
    port: Integer
    resume: bool = False
    public_url: str = ""  # a client may send back a response unchanged


class PortsBody(Schema):
    ports: list[PortBody]


def with_public_ports(ports: Sequence[PortBody], exposure: PreviewConfig) -> PreviewConfig:
    """Replace the public ports. Private ports, which this API cannot see, are kept."""
    numbers = {each.port for each in ports}
    private = [
        it for it in exposure.ports or () if not exposure.is_public(it.port) and it.port not in numbers
    ]
    return replace(exposure, ports=(*(Port(each.port, True, each.resume) for each in ports), *private))


def url(core: Core, request: Request, grant: PreviewGrant) -> str:
    return urls.default_url(core.previews.endpoint, core.settings.preview_domain, request.url.hostname, grant)


def view(core: Core, request: Request, sandbox: Sandbox) -> list[Json]:
    exposure = sandbox.spec.exposure
    return [
        {"port": it.port, "resume": it.wake, "public_url": url(core, request, PreviewGrant(sandbox, it.port))}
        for it in exposure.ports or ()
        if exposure.is_public(it.port)
    ]


def _reply(core: Core, request: Request, sandbox: Sandbox) -> Reply:
    return success_reply(
        {
            "sandbox_id": format_id(sandbox.id),
            "exposed_ports": view(core, request, sandbox),
            "exposure_domain": core.settings.preview_domain or "",
        }
    )


@router.get("")
async def get_ports(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Reply:
    return _reply(core, request, await core.sandboxes.get(caller, ref))


@router.put("")
async def set_ports(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: PortsBody
) -> Reply:
    return _reply(
        core, request, await core.previews.change(caller, ref, lambda it: with_public_ports(body.ports, it))
    )


@router.delete("")
async def clear_ports(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> Reply:
    return _reply(
        core, request, await core.previews.change(caller, ref, lambda it: with_public_ports([], it))
    )


@router.delete("/{port}")
async def remove_port(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, port: int
) -> Reply:
    def without(exposure: PreviewConfig) -> PreviewConfig:
        if exposure.ports is None or not exposure.is_public(port):
            raise NotFound(f"port {port} is not exposed.", code="port_not_exposed")
        return replace(exposure, ports=tuple(each for each in exposure.ports if each.port != port))

    return _reply(core, request, await core.previews.change(caller, ref, without))

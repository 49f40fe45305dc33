"""Exposed ports: those of a sandbox's previews that need no token."""

from collections.abc import Sequence
from dataclasses import replace

from fastapi import Request

from sandlot.api.previews import urls
from sandlot.api.sandbox0.wire import Json, Reply, TheSandbox, done, routes, spell_id
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape, Whole
from sandlot.core.service import Core
from sandlot.core.traffic.previews import Ticket
from sandlot.model.errors import NotFound
from sandlot.model.ports import Exposure, Port
from sandlot.model.sandbox import Sandbox

router = routes("/sandboxes/{id}/exposed-ports")


class PortBody(Shape):
    port: Whole
    resume: bool = False
    public_url: str = ""  # a client may send back what it was given


class PortsBody(Shape):
    ports: list[PortBody]


def exposing(ports: Sequence[PortBody], exposure: Exposure) -> Exposure:
    """These in place of the public ports. Private ones, which this API cannot see, are kept."""
    numbers = {each.port for each in ports}
    private = [
        it for it in exposure.ports or () if not exposure.is_public(it.port) and it.port not in numbers
    ]
    return replace(exposure, ports=(*(Port(each.port, True, each.resume) for each in ports), *private))


def url(core: Core, request: Request, ticket: Ticket) -> str:
    return urls.default(core.previews.site, core.settings.preview_domain, request.url.hostname, ticket)


def view(core: Core, request: Request, sandbox: Sandbox) -> list[Json]:
    exposure = sandbox.spec.exposure
    return [
        {"port": it.port, "resume": it.wake, "public_url": url(core, request, Ticket(sandbox, it.port))}
        for it in exposure.ports or ()
        if exposure.is_public(it.port)
    ]


def _reply(core: Core, request: Request, sandbox: Sandbox) -> Reply:
    return done(
        {
            "sandbox_id": spell_id(sandbox.id),
            "exposed_ports": view(core, request, sandbox),
            "exposure_domain": core.settings.preview_domain or "",
        }
    )


@router.get("")
async def get_ports(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Reply:
    return _reply(core, request, await core.sandboxes.get(caller, ref))


@router.put("")
async def set_ports(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, body: PortsBody
) -> Reply:
    return _reply(core, request, await core.previews.change(caller, ref, lambda it: exposing(body.ports, it)))


@router.delete("")
async def clear_ports(core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request) -> Reply:
    return _reply(core, request, await core.previews.change(caller, ref, lambda it: exposing([], it)))


@router.delete("/{port}")
async def remove_port(
    core: TheCore, caller: TheCaller, ref: TheSandbox, request: Request, port: int
) -> Reply:
    def without(exposure: Exposure) -> Exposure:
        if exposure.ports is None or not exposure.is_public(port):
            raise NotFound(f"port {port} is not exposed.", code="port_not_exposed")
        return replace(exposure, ports=tuple(each for each in exposure.ports if each.port != port))

    return _reply(core, request, await core.previews.change(caller, ref, without))

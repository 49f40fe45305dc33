"""Previews, published ports, and TCP over a WebSocket."""

import asyncio
from dataclasses import replace
from ipaddress import ip_address
from typing import Annotated, Any, Literal, Self

from fastapi import Request, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, BeforeValidator, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.native.formats import SandboxRefDep, Timestamp, make_router
from sandlot.api.previews import port_cookies, tunnel, urls
from sandlot.core.network.service import cookie_prefix
from sandlot.core.service import Core
from sandlot.model.errors import Invalid, SandlotError, Unsupported
from sandlot.model.ports import Port, PreviewConfig, PublishedPort
from sandlot.model.sandbox import Sandbox

router = make_router("ports", "/v1/sandboxes/{id}/ports")


class PortBody(Schema):
    port: Integer
    public: bool | None = None
    wake: bool = True


def _normalize_ports(ports: Any) -> Any:
    if ports == "all":
        return None
    if not isinstance(ports, list):
        raise ValueError('write "all" or a list, such as [3000]')
    return [each if isinstance(each, dict) else {"port": each} for each in ports]


class ExposureBody(Schema, frozen=True):
    public: bool | None = None
    ports: Annotated[
        list[PortBody] | None,
        BeforeValidator(
            _normalize_ports, json_schema_input_type=list[int | PortBody] | Literal["all"] | None
        ),
    ] = None
    host_header: str | None = Field(None, description="The Host header sent to the program.")

    def apply_to(self, exposure: PreviewConfig) -> PreviewConfig:
        changes = {name: getattr(self, name) for name in self.model_fields_set}
        if self.ports is not None:
            changes["ports"] = tuple(Port(each.port, each.public, each.wake) for each in self.ports)
        return replace(exposure, **changes)


class ExposureFields(Schema):
    """The port fields of a create request."""

    previews: ExposureBody = ExposureBody()

    def exposure(self) -> PreviewConfig:
        return self.previews.apply_to(PreviewConfig())


class PublishBody(Schema):
    host_port: Integer | None = None
    host: str = Field("", description="Operator only: the address to listen on. Allows any host_port.")


class ExposureView(BaseModel):
    public: bool
    ports: list[Port] | Literal["all"]
    host_header: str

    @classmethod
    def from_record(cls, exposure: PreviewConfig, **more: Any) -> Self:
        ports: Any = "all" if exposure.ports is None else list(exposure.ports)
        return cls(public=exposure.public, ports=ports, host_header=exposure.host_header, **more)


class PublishedView(BaseModel):
    port: int
    host: str
    host_port: int


class PortsView(ExposureView):
    published: list[PublishedView]


class PreviewView(BaseModel):
    url: str
    port: int
    public: bool
    token: str | None
    expires_at: Timestamp | None


def _request_host(request: Request) -> str:
    return request.url.hostname or "127.0.0.1"


def _published_view(core: Core, request: Request, publication: PublishedPort) -> PublishedView:
    address = publication.address or core.settings.publish_address
    host = _request_host(request) if ip_address(address).is_unspecified else address
    return PublishedView(port=publication.port, host=host, host_port=publication.host_port)


async def _ports_view(core: Core, request: Request, sandbox: Sandbox) -> PortsView:
    published = [
        _published_view(core, request, each)
        for each in await core.previews.published.list_for_sandbox(sandbox)
    ]
    return PortsView.from_record(sandbox.spec.exposure, published=published)


@router.get("")
async def get_ports(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request) -> PortsView:
    """Get a sandbox's preview settings and published ports."""
    return await _ports_view(core, request, await core.sandboxes.get(caller, ref))


@router.patch("")
async def change_ports(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: ExposureBody
) -> PortsView:
    """Update a sandbox's preview settings. Omitted fields are unchanged."""
    return await _ports_view(core, request, await core.previews.change(caller, ref, body.apply_to))


@router.post("/revoke", status_code=204)
async def revoke_previews(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> None:
    """Revoke all of a sandbox's preview tokens."""
    await core.previews.revoke(caller, ref)


@router.get("/{port}")
async def get_preview(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    request: Request,
    port: int,
    ttl_seconds: float | None = None,
    style: Literal["host", "path"] | None = None,
) -> PreviewView:
    """Get a preview URL for a port, with its token if needed. The port need not be listening yet."""
    grant = await core.previews.issue_grant(caller, ref, port, ttl_seconds)
    endpoint, domain = core.previews.endpoint, core.settings.preview_domain
    if style == "host" and not domain and (endpoint.host or _request_host(request)) in urls.LOOPBACK:
        domain = "localhost"
    if domain and style != "path":
        url = urls.host_url(endpoint, domain, grant)
    elif style == "host":
        raise Unsupported("this server has no preview_domain. Leave style out.", field="style")
    else:
        url = urls.path_url(endpoint, _request_host(request), grant)
    return PreviewView(
        url=url, port=port, public=not grant.token, token=grant.token, expires_at=grant.expires_at
    )


@router.put("/{port}/published")
async def publish_port(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, port: int, body: PublishBody
) -> PublishedView:
    """Publish a sandbox port on a host port. Connections to it need no token."""
    publication = await core.previews.published.add(caller, ref, port, body.host_port, body.host)
    return _published_view(core, request, publication)


@router.delete("/{port}/published", status_code=204)
async def unpublish_port(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, port: int) -> None:
    """Stop publishing a port."""
    await core.previews.published.remove(caller, ref, port)


@router.websocket("/{port}/tcp")
async def forward(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, port: int, socket: WebSocket) -> None:
    """Tunnel one TCP connection in binary messages. An empty message closes that direction."""
    async with core.previews.forward(caller, ref, port) as connection:
        await socket.accept()
        try:
            await _WebSocketStream(socket).relay(connection, cookie_prefix(core.settings))
        except SandlotError as error:
            reason = error.message.encode()[:123].decode(errors="ignore")  # the close frame's limit
            await socket.close(1003 if isinstance(error, Invalid) else 1011, reason)
        else:
            await socket.close()


class _WebSocketStream:
    """A WebSocket as one end of a tunnel."""

    def __init__(self, socket: WebSocket) -> None:
        self._socket = socket
        self._ended = asyncio.Event()

    async def relay(self, other: tunnel.ByteStream, cookie_prefix: str) -> None:
        async def watch() -> None:
            """Detect a client that disconnects after its EOF, while the program sends nothing."""
            await self._ended.wait()
            await self.read()
            raise Invalid("no message may follow the empty one.")

        client = port_cookies.CookieRedactingStream(self, cookie_prefix)
        jobs = [asyncio.create_task(tunnel.relay(client, other)), asyncio.create_task(watch())]
        try:
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)

    async def read(self) -> bytes:
        message = await self._socket.receive()
        if message["type"] != "websocket.receive":
            raise WebSocketDisconnect
        data: bytes | None = message.get("bytes")
        if data is None:
            raise Invalid("a message must be binary.")
        if not data:
            self._ended.set()
        return data

    async def write(self, data: bytes) -> None:
        await self._socket.send_bytes(data)

    async def write_eof(self) -> None:
        await self._socket.send_bytes(b"")

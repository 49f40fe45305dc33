"""Reaching a server in a sandbox: previews, published ports and tunnels."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal, NotRequired, TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.arguments import Duration
from sandlot.sdk.channels import Channel, split_messages
from sandlot.sdk.http import Transport
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class PortOptions(TypedDict):
    port: int
    public: NotRequired[bool | None]
    wake: NotRequired[bool]


class PreviewOptions(TypedDict, total=False):
    public: bool | None
    ports: Sequence[int | PortOptions] | Literal["all"] | None
    host_header: str | None


class Port(Schema):
    port: int
    public: bool | None
    wake: bool


class Exposure(Schema):
    public: bool
    ports: list[Port] | Literal["all"]
    host_header: str


class Published(Schema):
    port: int
    host: str
    host_port: int


class PortsInfo(Exposure):
    published: list[Published]


class Preview(Schema):
    url: str = Field(repr=False)  # it holds the token
    port: int
    public: bool
    token: str | None = Field(repr=False)
    expires_at: datetime | None


class Tunnel(Channel[M]):
    """One TCP connection. Iterating gives what the program sends, until it has no more."""

    def __init__(self, wire: Transport[M], path: str) -> None:
        super().__init__(wire, self._receive(path))
        self._received_eof = self._sent_eof = False

    async def _receive(self, path: str) -> AsyncGenerator[bytes | None]:
        from websockets.exceptions import ConnectionClosedOK

        async with self._http.socket(path, {}) as self._socket:
            yield None
            while data := await self._socket.recv():
                yield data.encode() if isinstance(data, str) else data
            self._received_eof = True
            yield None  # the other direction goes on
            with suppress(ConnectionClosedOK):
                await self._socket.recv()

    async def _next(self) -> bytes | None:
        return None if self._received_eof else await super()._next()

    async def _close(self) -> None:
        if self._received_eof and self._sent_eof:  # the server closes when it has delivered everything
            await super()._next()
        await super()._close()

    @sync_or_async
    async def send(self, data: str | bytes = b"", *, close: bool = False) -> None:
        """`close` then tells the program that no more will come."""
        for message in split_messages(data):
            await self._send_message(message)
        if close and not self._sent_eof:
            self._sent_eof = True
            await self._send_message(b"")


class Ports(Resource[M]):
    @sync_or_async
    async def preview(
        self, port: int, *, ttl_seconds: Duration | None = None, style: Literal["host", "path"] | None = None
    ) -> Preview:
        """A URL that works as given. Nothing need listen on the port yet."""
        params = {"ttl_seconds": ttl_seconds, "style": style}
        return await self._http.call(Preview, "GET", f"{self._path}/{port:d}", params=params)

    @sync_or_async
    async def get(self) -> PortsInfo:
        return await self._http.call(PortsInfo, "GET", self._path)

    @sync_or_async
    async def update(self, **changes: Unpack[PreviewOptions]) -> PortsInfo:
        return await self._http.call(PortsInfo, "PATCH", self._path, json=changes)

    @sync_or_async
    async def revoke(self) -> None:
        """Void every preview token given so far."""
        await self._http.fetch("POST", f"{self._path}/revoke")

    @sync_or_async
    async def publish(self, port: int, host_port: int | None = None, *, host: str | None = None) -> Published:
        """Lead a port of the server's host to this one. It asks for no token.

        The operator may give `host`, an address to listen on, and then any `host_port`.
        """
        body = {"host_port": host_port, "host": host}
        return await self._http.call(Published, "PUT", f"{self._path}/{port:d}/published", json=body)

    @sync_or_async
    async def unpublish(self, port: int) -> None:
        await self._http.fetch("DELETE", f"{self._path}/{port:d}/published")

    def connect(self, port: int) -> Tunnel[M]:
        return Tunnel(self._http, f"{self._path}/{port:d}/tcp")

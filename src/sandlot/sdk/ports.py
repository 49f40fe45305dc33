"""Reaching a server in a sandbox: previews, published ports and tunnels."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal, NotRequired, TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.arguments import Duration
from sandlot.sdk.channels import Channel, messages
from sandlot.sdk.shapes import Shape
from sandlot.sdk.twins import M, Part, twin
from sandlot.sdk.wire import Wire


class PortOptions(TypedDict):
    port: int
    public: NotRequired[bool | None]
    wake: NotRequired[bool]


class PreviewOptions(TypedDict, total=False):
    public: bool | None
    ports: Sequence[int | PortOptions] | Literal["all"] | None
    host_header: str | None


class Port(Shape):
    port: int
    public: bool | None
    wake: bool


class Exposure(Shape):
    public: bool
    ports: list[Port] | Literal["all"]
    host_header: str


class Published(Shape):
    port: int
    host: str
    host_port: int


class PortsInfo(Exposure):
    published: list[Published]


class Preview(Shape):
    url: str = Field(repr=False)  # it holds the token
    port: int
    public: bool
    token: str | None = Field(repr=False)
    expires_at: datetime | None


class Tunnel(Channel[M]):
    """One TCP connection. Iterating gives what the program sends, until it has no more."""

    def __init__(self, wire: Wire[M], path: str) -> None:
        super().__init__(wire, self._received(path))
        self._heard_end = self._said_end = False

    async def _received(self, path: str) -> AsyncGenerator[bytes | None]:
        from websockets.exceptions import ConnectionClosedOK

        async with self._wire.socket(path, {}) as self._socket:
            yield None
            while data := await self._socket.recv():
                yield data.encode() if isinstance(data, str) else data
            self._heard_end = True
            yield None  # the other direction goes on
            with suppress(ConnectionClosedOK):
                await self._socket.recv()

    async def _next(self) -> bytes | None:
        return None if self._heard_end else await super()._next()

    async def _close(self) -> None:
        if self._heard_end and self._said_end:  # the server closes when it has delivered everything
            await super()._next()
        await super()._close()

    @twin
    async def send(self, data: str | bytes = b"", *, close: bool = False) -> None:
        """`close` then tells the program that no more will come."""
        for message in messages(data):
            await self._put(message)
        if close and not self._said_end:
            self._said_end = True
            await self._put(b"")


class Ports(Part[M]):
    @twin
    async def preview(
        self, port: int, *, ttl_seconds: Duration | None = None, style: Literal["host", "path"] | None = None
    ) -> Preview:
        """A URL that works as given. Nothing need listen on the port yet."""
        params = {"ttl_seconds": ttl_seconds, "style": style}
        return await self._wire.call(Preview, "GET", f"{self._path}/{port:d}", params=params)

    @twin
    async def get(self) -> PortsInfo:
        return await self._wire.call(PortsInfo, "GET", self._path)

    @twin
    async def update(self, **changes: Unpack[PreviewOptions]) -> PortsInfo:
        return await self._wire.call(PortsInfo, "PATCH", self._path, json=changes)

    @twin
    async def revoke(self) -> None:
        """Void every preview token given so far."""
        await self._wire.fetch("POST", f"{self._path}/revoke")

    @twin
    async def publish(self, port: int, host_port: int | None = None, *, host: str | None = None) -> Published:
        """Lead a port of the server's host to this one. It asks for no token.

        The operator may give `host`, an address to listen on, and then any `host_port`.
        """
        body = {"host_port": host_port, "host": host}
        return await self._wire.call(Published, "PUT", f"{self._path}/{port:d}/published", json=body)

    @twin
    async def unpublish(self, port: int) -> None:
        await self._wire.fetch("DELETE", f"{self._path}/{port:d}/published")

    def connect(self, port: int) -> Tunnel[M]:
        return Tunnel(self._wire, f"{self._path}/{port:d}/tcp")

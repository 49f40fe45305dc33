"""Access to servers in a sandbox: previews, published ports and tunnels."""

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
    """Preview settings for one port.

    Attributes:
        port: The TCP port in the sandbox.
        public: Whether visitors need no token.
        wake: Whether a visit resumes or starts the sandbox, if it has `auto_resume`. Default: True.
    """

    port: int
    public: NotRequired[bool | None]
    wake: NotRequired[bool]


class PreviewOptions(TypedDict, total=False):
    """A sandbox's preview settings.

    Attributes:
        public: Let visitors in without a token. Default: False.
        ports: The ports that have a preview, up to 128. Default: `"all"`.
        host_header: The `Host` header that the program sees. Default: `localhost:${PORT}`. An empty string
            passes on the visitor's.
    """

    public: bool | None
    ports: Sequence[int | PortOptions] | Literal["all"] | None
    host_header: str | None


class Port(Schema):
    """The preview settings of one port.

    Attributes:
        port: The TCP port in the sandbox.
        public: Whether visitors need no token. None follows the sandbox's setting.
        wake: Whether a visit resumes or starts the sandbox, if it has `auto_resume`. Default: True.
    """

    port: int
    public: bool | None
    wake: bool


class Exposure(Schema):
    """A sandbox's preview settings.

    Attributes:
        public: Whether visitors need no token.
        ports: The ports that have a preview.
        host_header: The `Host` header that the program sees.
    """

    public: bool
    ports: list[Port] | Literal["all"]
    host_header: str


class Published(Schema):
    """A sandbox port that is published on the server's host.

    Attributes:
        port: The TCP port in the sandbox.
        host: The address that the host listens on.
        host_port: The port that the host listens on.
    """

    port: int
    host: str
    host_port: int


class PortsInfo(Exposure):
    """A sandbox's preview settings and published ports.

    Attributes:
        published: The published ports.
    """

    published: list[Published]


class Preview(Schema):
    """A preview URL.

    Attributes:
        url: The URL, including any token.
        port: The TCP port in the sandbox.
        public: Whether visitors need no token.
        token: The access token, or None for a public port.
        expires_at: When the token expires, or None for a public port.
    """

    url: str = Field(repr=False)
    port: int
    public: bool
    token: str | None = Field(repr=False)
    expires_at: datetime | None


class Tunnel(Channel[M]):
    """A TCP connection to a port in a sandbox. Iterate to receive bytes until the program closes it."""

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
        """Send data to the program.

        Args:
            data: Text or bytes.
            close: Close the sending direction afterwards.
        """
        for message in split_messages(data):
            await self._send_message(message)
        if close and not self._sent_eof:
            self._sent_eof = True
            await self._send_message(b"")


class Ports(Resource[M]):
    """A sandbox's previews, published ports and tunnels."""

    @sync_or_async
    async def preview(
        self, port: int, *, ttl_seconds: Duration | None = None, style: Literal["host", "path"] | None = None
    ) -> Preview:
        """Return a ready-to-use preview URL. Nothing needs to listen on the port yet.

        Args:
            port: The TCP port in the sandbox.
            ttl_seconds: The token's lifetime, up to 366 days. Default: the server's `preview_token_ttl`.
            style: Put the sandbox in the URL's `host` or its `path`. Default: `host` if the server has a
                `preview_domain`.
        """
        params = {"ttl_seconds": ttl_seconds, "style": style}
        return await self._http.call(Preview, "GET", f"{self._path}/{port:d}", params=params)

    @sync_or_async
    async def get(self) -> PortsInfo:
        """Get the preview settings and published ports."""
        return await self._http.call(PortsInfo, "GET", self._path)

    @sync_or_async
    async def update(self, **changes: Unpack[PreviewOptions]) -> PortsInfo:
        """Change the preview settings."""
        return await self._http.call(PortsInfo, "PATCH", self._path, json=changes)

    @sync_or_async
    async def revoke(self) -> None:
        """Revoke all preview tokens issued so far."""
        await self._http.fetch("POST", f"{self._path}/revoke")

    @sync_or_async
    async def publish(self, port: int, host_port: int | None = None, *, host: str | None = None) -> Published:
        """Forward a port of the server's host to the sandbox. Connections need no token.

        Args:
            port: The TCP port in the sandbox.
            host_port: The host's port. Default: a free port in the server's `publish_range`.
            host: The address to listen on, which allows any `host_port`. Operator only.
        """
        body = {"host_port": host_port, "host": host}
        return await self._http.call(Published, "PUT", f"{self._path}/{port:d}/published", json=body)

    @sync_or_async
    async def unpublish(self, port: int) -> None:
        """Stop publishing a port.

        Args:
            port: The TCP port in the sandbox.
        """
        await self._http.fetch("DELETE", f"{self._path}/{port:d}/published")

    def connect(self, port: int) -> Tunnel[M]:
        """Open a raw TCP connection to a port in the sandbox.

        Args:
            port: The TCP port in the sandbox.
        """
        return Tunnel(self._http, f"{self._path}/{port:d}/tcp")

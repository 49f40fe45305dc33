"""The agent calls that exist only in Pods."""

from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass
from typing import Annotated

from annotated_types import Interval, MaxLen

from sandlot.agent import handshake, protocol
from sandlot.backends.agent_replies import expect_frame, iter_payloads
from sandlot.backends.guest import EmptyReply, Guest
from sandlot.kubernetes.backend.agent_connection import ReconnectingConnection
from sandlot.model.errors import SandboxFault
from sandlot.model.guest import Size, Text
from sandlot.model.usage import Usage


@dataclass
class ImageDefaults:
    """The image's defaults, as the container runtime applied them to the agent."""

    user: Text
    workdir: Text
    env: Annotated[dict[Text, str], MaxLen(1024)]
    home: Text = ""


@dataclass
class _UsageReply:
    cpu_seconds: Annotated[float, Interval(ge=0, lt=2**53)]
    memory_bytes: Size
    cache_bytes: Size
    tasks: Size
    disk_bytes: Size
    received_bytes: Size
    sent_bytes: Size


class PodGuest(Guest):
    agent_port = handshake.PORT

    def __init__(self, connection: ReconnectingConnection, superuser: str) -> None:
        super().__init__(connection, superuser)
        self.connection = connection

    async def image_defaults(self) -> ImageDefaults:
        return await self._request(ImageDefaults, "image")

    async def usage(self) -> Usage:
        return Usage(**asdict(await self._request(_UsageReply, "usage")))

    async def pause(self) -> None:
        await self._request(EmptyReply, "pause")

    async def resume(self) -> None:
        await self._request(EmptyReply, "resume")

    @asynccontextmanager
    async def frozen(self) -> AsyncIterator[None]:
        """Freeze all processes and flush the disk. The agent thaws them if the connection breaks."""
        with self.connection.call("hold") as stream:
            await expect_frame(stream, protocol.NOTE)
            yield
            if not stream.idle:
                raise SandboxFault("the sandbox did not stay frozen until the snapshot was taken. Try again.")

    async def export_disk(self) -> AsyncGenerator[bytes]:
        """Stream the disk as a tar archive. All processes are frozen until it has been read."""
        with self.connection.call("pack") as stream:
            async for payload in iter_payloads(stream):
                yield payload

    async def import_disk(self, tar: AsyncIterable[bytes]) -> None:
        """Replace the contents of a data mover's disk, but only if `tar` ends without an error."""
        await self._upload(EmptyReply, tar, "unpack")
        await self._request(EmptyReply, "adopt")

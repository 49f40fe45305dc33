"""The calls into a running sandbox, typed. They are the same on every backend."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from sandlot.agent import protocol
from sandlot.backends.agent_connection import Stream
from sandlot.backends.agent_replies import (
    expect_frame,
    invalid_reply_error,
    iter_payloads,
    parse_reply,
    receive_frame,
)
from sandlot.model import errors
from sandlot.model.guest import (
    Chunk,
    CommandRequest,
    CommandStatus,
    FileEntry,
    FileEvent,
    GuestPath,
    OutputStream,
)

__all__ = ["CallTransport", "Connection", "EmptyReply", "Guest", "Output", "expect_frame", "iter_payloads"]

T = TypeVar("T")

_TIMEOUT = 300  # seconds for an answer that waits on no command and no transfer
_STOP_CLOCK_TIMEOUT = 2  # seconds. A pause goes on without the agent's answer.


@dataclass
class _EntriesReply:
    entries: list[FileEntry]


@dataclass
class _EventsReply:
    events: list[FileEvent]


@dataclass
class EmptyReply:
    pass


class Output:
    """A command's output, chunk by chunk. When the iteration ends, `status` holds for all that it gave."""

    status: CommandStatus

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def wait_started(self) -> CommandStatus:
        """The status before any output. Call it once, first."""
        self.status = parse_reply(CommandStatus, await expect_frame(self._stream, protocol.NOTE))
        return self.status

    def __aiter__(self) -> AsyncIterator[Chunk]:
        return self

    async def __anext__(self) -> Chunk:
        kind, payload = await receive_frame(self._stream)
        if kind != protocol.DATA:
            self.status = parse_reply(CommandStatus, payload)
            raise StopAsyncIteration
        if len(payload) < protocol.OUTPUT_HEADER.size or not min(OutputStream) <= payload[
            protocol.OUTPUT_HEADER.size - 1
        ] <= max(OutputStream):
            raise invalid_reply_error()
        offset, source = protocol.OUTPUT_HEADER.unpack_from(payload)
        return Chunk(offset, OutputStream(source), payload[protocol.OUTPUT_HEADER.size :])


class Connection:
    """TCP to a port of the sandbox. Each direction ends by itself."""

    def __init__(self, stream: Stream, on_close: Callable[[], None]) -> None:
        self._stream = stream
        self._on_close = on_close
        self._closed = self._read_eof = self._wrote_eof = False

    async def wait_connected(self, first: bytes = b"") -> None:
        """Call it once, before all else. `first` is sent without waiting, which saves a round trip."""
        await self._stream.send(first)
        await expect_frame(self._stream, protocol.NOTE)

    @property
    def idle(self) -> bool:
        """Open both ways, with nothing to read."""
        return self._stream.idle and not (self._read_eof or self._wrote_eof)

    async def read(self) -> bytes:
        """Nothing once the program has sent all."""
        if self._read_eof:
            return b""
        try:
            kind, payload = await receive_frame(self._stream)
        except errors.NotRunning:
            if self._closed:
                raise errors.Forbidden("the port's rules changed, and no longer allow this.") from None
            raise
        if kind == protocol.DATA and payload:
            return payload
        self._read_eof = True
        await self._wait_finished()
        return b""

    async def write(self, data: bytes) -> None:
        if not await self._stream.send(data):
            raise errors.SandboxFault("the program in the sandbox hung up.", code="connection_reset")

    async def write_eof(self) -> None:
        self._stream.send_end()
        self._wrote_eof = True
        await self._wait_finished()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._stream.cancel()
            self._on_close()

    async def _wait_finished(self) -> None:
        """The agent may still hold bytes for the program, which a close would throw away."""
        if self._read_eof and self._wrote_eof:
            await expect_frame(self._stream, protocol.RESULT)


class CallTransport(Protocol):
    """A link to an agent, or something that makes one when a call needs it."""

    closed: asyncio.Event  # for good

    def call(self, op: str, **request: Any) -> Stream: ...


class Guest:
    agent_port: int | None = None  # on which the agent itself listens inside, if it does

    def __init__(self, connection: CallTransport, superuser: str = "0") -> None:
        self._connection = connection
        self.superuser = superuser  # who the server acts as for itself: root, or else the machine's only user

    @property
    def alive(self) -> bool:
        return not self._connection.closed.is_set()

    # Commands. A request's user and directory must be filled in.

    async def start(self, id: str, request: CommandRequest) -> CommandStatus:
        """Start a command that outlives its caller, with its output kept on the sandbox's disk."""
        return await self._request(
            CommandStatus, "start", id=id, background=True, follow=False, linger=None, **_as_dict(request)
        )

    @contextmanager
    def run(
        self, id: str, request: CommandRequest, linger: float = 0, *, collected: bool = False
    ) -> Iterator[Output]:
        """Start a command that is killed once it has had no reader for `linger` seconds.

        Output that is only `collected` may come a few milliseconds late, and so in fewer pieces.
        """
        with self._connection.call(
            "start",
            id=id,
            background=False,
            follow=True,
            linger=linger,
            collected=collected,
            **_as_dict(request),
        ) as stream:
            yield Output(stream)

    @contextmanager
    def output(self, id: str, offset: int, follow: bool) -> Iterator[Output]:
        """While this is open, a command that gets too far ahead of it is held back."""
        with self._connection.call("output", id=id, offset=offset, follow=follow) as stream:
            yield Output(stream)

    async def commands(self, **match: object) -> AsyncGenerator[CommandStatus]:
        """Those whose status has these values."""
        with self._connection.call("commands", match=match) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(CommandStatus, payload)

    async def status(self, id: str) -> CommandStatus:
        return await self._request(CommandStatus, "status", id=id)

    async def send_input(self, id: str, source: AsyncIterable[bytes], close: bool) -> None:
        await self._upload(EmptyReply, source, "input", id=id, close=close)

    async def resize(self, id: str, size: tuple[int, int]) -> None:
        await self._request(EmptyReply, "resize", id=id, size=size)

    async def signal(self, id: str, number: int) -> None:
        """Signal the command's process group."""
        await self._request(EmptyReply, "signal", id=id, signal=number)

    async def kill(self, id: str) -> CommandStatus:
        """Kill the command and all that it started. Returns when they are gone."""
        return await self._request(CommandStatus, "kill", id=id)

    # Files

    async def stat(self, place: GuestPath) -> FileEntry:
        return await self._request(FileEntry, "stat", **_as_dict(place))

    async def read(self, place: GuestPath, span: tuple[int, int] | None = None) -> AsyncGenerator[bytes]:
        with self._connection.call("read", span=span, **_as_dict(place)) as stream:
            async for payload in iter_payloads(stream):
                yield payload

    async def write(
        self,
        place: GuestPath,
        source: AsyncIterable[bytes],
        mode: int | None = None,
        attributes: dict[str, str] | None = None,
    ) -> FileEntry:
        return await self._upload(
            FileEntry, source, "write", mode=mode, attributes=attributes or {}, **_as_dict(place)
        )

    async def entries(self, place: GuestPath, depth: int) -> AsyncGenerator[list[FileEntry]]:
        with self._connection.call("list", depth=depth, **_as_dict(place)) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(_EntriesReply, payload).entries

    async def make_directory(self, place: GuestPath, parents: bool) -> FileEntry:
        return await self._request(FileEntry, "mkdir", parents=parents, **_as_dict(place))

    async def ensure_directory(self, place: GuestPath) -> None:
        """Make sure that it exists. A new one belongs to the user, whoever owns its parent."""
        await self._request(EmptyReply, "provide", **_as_dict(place))

    async def claim_volume(self, place: GuestPath) -> None:
        """Give the volume that is mounted there to the user, if no other user has it."""
        await self._request(EmptyReply, "claim_volume", **_as_dict(place))

    async def move(self, place: GuestPath, destination: str, overwrite: bool) -> FileEntry:
        return await self._request(
            FileEntry, "move", destination=destination, overwrite=overwrite, **_as_dict(place)
        )

    async def remove(self, place: GuestPath, recursive: bool) -> None:
        await self._request(EmptyReply, "remove", recursive=recursive, **_as_dict(place))

    async def watch(
        self, place: GuestPath, recursive: bool, entries: bool = False
    ) -> AsyncGenerator[list[FileEvent]]:
        """The first batch is empty, and says that the watch holds."""
        with self._connection.call(
            "watch", recursive=recursive, entries=entries, **_as_dict(place)
        ) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(_EventsReply, payload).events

    async def add_watcher(self, id: str, place: GuestPath, recursive: bool, entries: bool) -> None:
        await self._request(
            EmptyReply, "add_watcher", id=id, recursive=recursive, entries=entries, **_as_dict(place)
        )

    async def poll_watcher(self, id: str, limit: int) -> AsyncGenerator[list[FileEvent]]:
        with self._connection.call("poll_watcher", id=id, limit=limit) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(_EventsReply, payload).events

    async def remove_watcher(self, id: str) -> None:
        await self._request(EmptyReply, "remove_watcher", id=id)

    async def export_tar(self, place: GuestPath, members: list[str]) -> AsyncGenerator[bytes]:
        with self._connection.call("export", members=members, **_as_dict(place)) as stream:
            async for payload in iter_payloads(stream):
                yield payload

    async def import_tar(self, place: GuestPath, source: AsyncIterable[bytes]) -> None:
        await self._upload(EmptyReply, source, "import", **_as_dict(place))

    # The sandbox as a whole

    def dial(self, port: int, on_close: Callable[[], None]) -> Connection:
        """To 127.0.0.1 inside, or else to ::1. The caller closes it."""
        return Connection(self._connection.call("dial", port=port), on_close)

    async def shut_down(self, grace: float) -> None:
        """Ask the agent to end every process and then itself. Returns when it has, or is overdue."""
        try:
            with self._connection.call("shutdown", grace=grace):
                await asyncio.wait_for(self._connection.closed.wait(), grace + 1)
        except (TimeoutError, errors.SandlotError):
            pass

    @asynccontextmanager
    async def timeouts_paused(self) -> AsyncIterator[None]:
        """Freeze the sandbox in this block, and its commands' timeouts do not count until it thaws."""
        async with AsyncExitStack() as stack:
            with suppress(TimeoutError, errors.SandlotError):  # an agent of an earlier release cannot
                async with asyncio.timeout(_STOP_CLOCK_TIMEOUT):
                    await stack.enter_async_context(self.open_request("stop_clock", EmptyReply))
            yield

    async def request(self, op: str, answer: type[T] = EmptyReply, **request: Any) -> T:  # type: ignore[assignment]
        """A call that only one backend's agents answer."""
        return await self._request(answer, op, **request)

    @asynccontextmanager
    async def open_request(self, op: str, answer: type[T], **request: Any) -> AsyncIterator[T]:
        """As `ask`, of a call that answers with a note and lasts until the block ends."""
        with self._connection.call(op, **request) as stream:
            async with asyncio.timeout(_TIMEOUT):
                payload = await expect_frame(stream, protocol.NOTE)
            yield parse_reply(answer, payload)

    async def _request(self, answer: type[T], op: str, **request: Any) -> T:
        with self._connection.call(op, **request) as stream:
            try:
                async with asyncio.timeout(_TIMEOUT):
                    return parse_reply(answer, await expect_frame(stream, protocol.RESULT))
            except TimeoutError:
                raise errors.SandboxFault(f"the sandbox gave no answer in {_TIMEOUT} s") from None

    async def _upload(self, answer: type[T], source: AsyncIterable[bytes], op: str, **request: Any) -> T:
        with self._connection.call(op, **request) as stream:
            await stream.send_all(source)
            return parse_reply(answer, await expect_frame(stream, protocol.RESULT))


def _as_dict(value: CommandRequest | GuestPath) -> dict[str, Any]:
    return {name: getattr(value, name) for name in value.__dataclass_fields__}
